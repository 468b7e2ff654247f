"""Whatever touches a radio or a remote host. Runs on Python 3.8 and never imports bandsplice."""
