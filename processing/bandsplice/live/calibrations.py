"""The calibrations that a testbed file names, checked against the links they are for."""

from __future__ import annotations

from collections.abc import Mapping

from bandsplice.calibration import Calibration, load_calibration
from bandsplice.live.testbed import Testbed
from bandsplice_capture.errors import InputError


def link_calibration(
    testbed: Testbed, responder: str, macs: Mapping[str, str]
) -> Calibration | None:
    """Another pair's delay would make every range wrong without a sign, so it is refused."""
    path = testbed.calibration_files.get(responder)
    if path is None:
        return None
    try:
        calibration = load_calibration(path)
        names = {calibration.initiator, calibration.responder} - {""}
        if not names <= {testbed.initiator, responder}:
            raise InputError(f"{path} is for the radios {calibration.link_name}")
        if calibration.nic != testbed.hosts[responder].nic:
            raise InputError(f"{path} is for {calibration.nic} cards")
        if problem := calibration.other_cards(macs):
            raise InputError(problem)
    except InputError as error:
        raise InputError(f"{testbed.path}: hosts.{responder}.calibration: {error}") from error
    return calibration


def link_calibrations(testbed: Testbed, macs: Mapping[str, str]) -> dict[str, Calibration]:
    """By responder, for the links that have one."""
    found = {name: link_calibration(testbed, name, macs) for name in testbed.responders}
    return {name: calibration for name, calibration in found.items() if calibration}
