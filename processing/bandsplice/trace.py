"""Public names whose code is in `bandsplice.io.trace`."""

from bandsplice.io.trace import TraceReader

__all__ = ["TraceReader"]
