"""The acknowledged, encrypted ZeroMQ stream from an agent to the processing node."""
