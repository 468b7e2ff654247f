"""Tuning a card, injecting frames and reading what its driver reports."""
