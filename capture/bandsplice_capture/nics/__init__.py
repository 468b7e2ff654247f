"""The registry of cards. All that knows one card is in that card's folder."""

from bandsplice_capture.errors import InputError
from bandsplice_capture.nics import ath9k, intel5300
from bandsplice_capture.nics.base import Nic

NICS = {
    "ath9k": ath9k.NIC,
    "intel5300": intel5300.NIC,
}
DEFAULT_NIC = "ath9k"


def find_nic(name: str) -> Nic:
    if not (isinstance(name, str) and name in NICS):
        raise InputError(f"nic must be {' or '.join(NICS)}, not {name!r}")
    return NICS[name]
