"""Everything that can keep a testbed from working, each with its fix."""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from bandsplice.live.calibrations import link_calibration
from bandsplice.live.fleet import Fleet
from bandsplice.live.health import Health
from bandsplice.live.readiness import Report, forbidden, mixed_cards
from bandsplice.live.recorder import NoCsiError
from bandsplice.live.recording import Recording
from bandsplice.live.testbed import Testbed
from bandsplice_capture.errors import BandspliceError, InputError
from bandsplice_capture.nics import NICS
from bandsplice_capture.remote.host import Host
from bandsplice_capture.remote.shell import HostError

TRIAL_SWEEPS = 3
_TRIAL_PATIENCE_S = 5.0


class Finding(NamedTuple):
    """``status`` is ok, warn or fail. ``host`` is a host's name, or empty for the whole testbed."""

    host: str
    id: str
    status: str
    message: str
    fix: str = ""


def examine(fleet: Fleet, on_air: bool = True) -> Iterator[Finding]:
    """Check the file and each host. If nothing fails, exchange a few sweeps ``on_air``."""
    testbed = fleet.testbed
    findings = list(file_findings(testbed, fleet.macs()))
    reports, failures = fleet.attempt(_check)
    for name in testbed.hosts:
        if name in failures:
            findings.append(
                _failure(name, "agent" if name in fleet.hosts else "ssh", failures[name])
            )
        else:
            findings += host_findings(testbed, name, reports[name])
    yield from findings
    busy = [name for name, report in reports.items() if report["running_pid"]]
    for name in busy:
        message = (
            f"an agent is running (process {reports[name]['running_pid']}), so no trial is made"
        )
        yield Finding(name, "running", "warn", message, "end it with `bandsplice stop`")
    if on_air and not busy and not any(finding.status == "fail" for finding in findings):
        yield from _trial(fleet)


def file_findings(testbed: Testbed, macs: Mapping[str, str]) -> Iterator[Finding]:
    for name in mixed_cards(testbed):
        yield Finding(
            name,
            "mixed_pair",
            "fail",
            f"its {testbed.hosts[name].nic} cannot exchange CSI with the {testbed.nic} of "
            f"{testbed.initiator}: each kind of card measures only the frames of its own kind",
            "use one kind of card throughout",
        )
    for name in testbed.responders:
        fix = f"run `bandsplice calibrate` and name its file in hosts.{name}.calibration"
        try:
            if link_calibration(testbed, name, macs) is None:
                message = "the link has no calibration, so its ranges include the cards' delay"
                yield Finding(name, "calibration", "warn", message, fix)
        except InputError as error:
            yield Finding(name, "calibration", "fail", str(error), fix)
    if len(testbed.responders) >= 3:
        try:
            testbed.layout()
        except InputError as error:
            yield Finding("", "anchors", "warn", str(error), "set each responder's position_m")


def host_findings(testbed: Testbed, name: str, report: Report) -> Iterator[Finding]:
    """The agent's own findings, and what its channel flags mean for the plan."""
    automatic = testbed.hosts[name].set_up_driver
    for found in report["findings"]:
        finding = Finding(name, found["id"], found["status"], found["message"], found["fix"] or "")
        if automatic and finding.status != "ok" and finding.id in _MENDED_BY_SET_UP:
            fix = f"none needed, as `run` sees to it. By hand: {finding.fix}"
            finding = finding._replace(status="warn", fix=fix)
        yield finding
    if testbed.plans_itself or not report["channels"]:
        return
    planned = set(testbed.hop_plan().channels)
    banned = forbidden(report, sorted(planned))
    if not banned:
        yield Finding(name, "plan", "ok", f"it may transmit on all {len(planned)} planned channels")
        return
    yield Finding(
        name,
        "plan",
        "fail" if len(banned) == len(planned) else "warn",
        f"it may not transmit on {len(banned)} of {len(planned)} planned channels: "
        + _grouped({str(channel): reason for channel, reason in banned.items()}),
        "set your country with `iw reg set`, or make a plan of the other channels with "
        "`bandsplice plan`; flags in the card's EEPROM cannot be lifted",
    )


def link_findings(testbed: Testbed, health: Health) -> Iterator[Finding]:
    """Judge a trial by what each end sent, heard and measured."""
    figures = {name: status.health for name, status in health.statuses.items()}
    initiator = testbed.initiator
    for name in testbed.responders:
        sweeps = health.sweeps[name]
        for sender, receiver in ((initiator, name), (name, initiator)):
            own = figures.get(receiver, {})
            if sender not in own.get("rssi_dbm", {}):
                yield _no_csi(testbed, sender, receiver, figures.get(sender, {}), own)
                break
        else:
            rssi_dbm = figures[initiator]["rssi_dbm"][name]
            message = f"{sweeps} sweeps with {initiator}, CSI both ways, at {rssi_dbm:.0f} dBm"
            yield Finding(name, "link", "ok", message)
            misses = health.missing[name]
            dead = {channel: why for (channel, why), count in misses.items() if count >= sweeps > 1}
            if dead:
                message = f"no exchange with {initiator} on {_grouped(dead)}"
                yield Finding(name, "dead_channels", "warn", message, "leave them out of the plan")


_MENDED_BY_SET_UP = ("connector_log", "network_manager")


def _no_csi(testbed: Testbed, sender: str, receiver: str, sent: Report, got: Report) -> Finding:
    count, fix = sent.get("frames_sent", 0), NICS[testbed.hosts[receiver].nic].no_csi_fix
    if not count:
        message = f"it sent no frame to {receiver}"
        return Finding(sender, "no_frames", "fail", message, "read the agent's log on the host")
    message = f"{sender} sent {count} frames, but {receiver} got no CSI from them"
    if heard := got.get("frames_without_csi", 0):
        return Finding(receiver, "no_csi", "fail", f"{message}, though it heard {heard}", fix)
    fix = f"check the antennas and try at a few metres; then: {fix}"
    return Finding(receiver, "no_csi", "fail", message, fix)


def _check(host: Host) -> Report:
    host.deploy()
    return host.check()


def _failure(name: str, kind: str, error: BandspliceError) -> Finding:
    """These errors carry their own advice."""
    return Finding(name, kind, "fail", error.cause if isinstance(error, HostError) else str(error))


def _grouped(reasons: Mapping[str, str]) -> str:
    groups: dict[str, list[str]] = {}
    for channel, reason in reasons.items():
        groups.setdefault(reason, []).append(channel.removesuffix(" HT20"))
    return "; ".join(f"{', '.join(channels)} ({reason})" for reason, channels in groups.items())


def _trial(fleet: Fleet) -> Iterator[Finding]:
    testbed = fleet.testbed = fleet.testbed.model_copy(update={"interval_s": 0.0})
    fleet.say(f"trying {TRIAL_SWEEPS} sweeps on the air")
    try:
        with tempfile.TemporaryDirectory(prefix="bandsplice-") as folder:
            trace = Path(folder, "trial.mcap")
            recording = Recording(
                fleet, trace, TRIAL_SWEEPS, patience_s=_TRIAL_PATIENCE_S, keep_logs=False
            )
            with contextlib.suppress(NoCsiError):
                recording.run()
    except BandspliceError as error:
        yield _failure(error.host if isinstance(error, HostError) else "", "trial", error)
    else:
        yield from link_findings(testbed, recording.recorder.health)
