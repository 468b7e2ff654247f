"""The published methods that ``joint`` is compared with; see docs/methods/baselines.md."""
