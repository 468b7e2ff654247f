"""The published methods that ``joint`` is compared with. docs/baselines.md describes them."""
