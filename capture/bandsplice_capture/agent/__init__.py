"""The program that runs on a capture host: ``python -m bandsplice_capture.agent``."""

# All that a capture host installs.
REQUIREMENTS = ("csiread>=1.4.1,<1.5", "msgpack>=1.0", "numpy>=1.20", "pyzmq>=25")
