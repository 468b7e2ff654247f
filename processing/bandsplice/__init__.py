"""Splice the CSI of channel-hopping WiFi cards into an impulse response and a range."""
