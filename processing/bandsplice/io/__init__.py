"""Reading and writing files: traces, packet tables, logs and text."""
