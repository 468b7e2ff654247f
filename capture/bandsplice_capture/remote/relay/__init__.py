"""For a host that cannot run the agent: the agent runs here, and a relay there does the I/O."""
