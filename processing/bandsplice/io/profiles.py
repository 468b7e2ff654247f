"""The NIC profiles that ship in ``drivers_config/profiles``."""

from __future__ import annotations

from functools import cache

from bandsplice.io.resources import drivers_config
from bandsplice.io.textfiles import read_toml, validate
from bandsplice.model.profiles import Profile
from bandsplice_capture.errors import InputError
from bandsplice_capture.nics import NICS


def profile_names() -> list[str]:
    return sorted(path.stem for path in (drivers_config() / "profiles").glob("*.toml"))


@cache
def load_profile(name: str) -> Profile:
    key = name.strip().lower()
    if key not in profile_names():
        if key in NICS:
            return load_profile("generic").model_copy(update={"name": key})
        raise InputError(f"unknown NIC profile {name!r}; choose from {', '.join(profile_names())}")
    path = drivers_config() / "profiles" / f"{key}.toml"
    return validate(Profile, read_toml(path), path)
