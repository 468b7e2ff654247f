"""Where the shipped configuration lives."""

from pathlib import Path


def drivers_config() -> Path:
    """The ``drivers_config`` folder: inside the package in a wheel, at the top of a checkout."""
    package = Path(__file__).resolve().parents[1]
    shipped = package / "drivers_config"
    return shipped if shipped.is_dir() else package.parents[1] / "drivers_config"
