"""Whether a host is fit to capture, with the fix for each fault. Nothing here changes the host."""

from __future__ import annotations

import hashlib
import importlib
import os
import platform
import shlex
import shutil
import subprocess
from contextlib import closing
from pathlib import Path
from typing import Any, Iterator, NamedTuple

from bandsplice_capture.agent.config import CardConfig
from bandsplice_capture.agent.lease import Lease
from bandsplice_capture.channels import Channel
from bandsplice_capture.errors import InputError
from bandsplice_capture.radio import device, linux
from bandsplice_capture.radio.card import CardError
from bandsplice_capture.radio.nl80211 import Interface
from bandsplice_capture.radio.regulation import Frequencies, refusal
from bandsplice_capture.virtual.card import peek_frequencies

# Of iwlwifi-5000-2.ucode.sigcomm2010 in dhalperi/linux-80211n-csitool-supplementary.
CSI_FIRMWARE_SHA256 = "fc7d6cf839ca853fcf5e91bc527aa01d4688916924806d10252b5cbea837d9d3"
_DRIVERS = {"intel5300": "iwlwifi", "ath9k": "ath9k"}
_FRAMES_AND_CSI = 0x5
_RADIOTAP_MCS_KERNEL = (4, 6)


class Finding(NamedTuple):
    """``status`` is ``ok``, ``warn`` or ``fail``."""

    id: str
    status: str
    message: str
    fix: str = ""


def check_host(card: CardConfig, root: Path = Path("/")) -> dict[str, Any]:
    """The report, as JSON values. ``root`` is where /sys, /lib and /dev are looked for."""
    findings = [_libraries()]
    frequencies: Frequencies = {}
    if card.interface is not None:
        findings += [_privilege(), *_driver(card, root), *_switches(card.interface, root)]
        findings.append(_network_manager(card.interface))
    try:
        if card.interface is None:
            frequencies = peek_frequencies(card)
            findings.append(Finding("interface", "ok", f"a virtual {card.nic} card"))
        else:
            with closing(Interface(card.interface)) as interface:
                frequencies = interface.frequencies()
                findings += [Finding("interface", "ok", f"{card.interface} is wireless")]
                findings.append(_busy(interface))
    except (CardError, OSError) as error:
        findings.append(Finding("interface", "fail", str(error), "correct the card's entry"))
    channels = _channels(frequencies)
    if frequencies:
        findings.append(_open_channels(channels))
    try:
        pid = Lease(card).holder()
    except PermissionError:
        pid = None
    return {
        "findings": [finding._asdict() for finding in findings],
        "channels": channels,
        "running_pid": pid,
        "python": platform.python_version(),
        "kernel": platform.release(),
    }


def _libraries() -> Finding:
    for name in ("numpy", "csiread", "msgpack", "zmq"):
        try:
            module = importlib.import_module(name)
        except Exception as error:  # a wheel for another platform fails in many ways
            return Finding("libraries", "fail", f"{name} does not load: {error}", "deploy again")
        if name == "zmq" and not module.has("curve"):
            return Finding("libraries", "fail", "pyzmq lacks CURVE", "install its PyPI wheel")
    return Finding("libraries", "ok", "numpy, csiread, msgpack and pyzmq load")


def _privilege() -> Finding:
    if os.geteuid() == 0:
        return Finding("root", "ok", "the agent runs as root")
    return Finding("root", "fail", "the agent does not run as root", "log in as root, or use sudo")


def _driver(card: CardConfig, root: Path) -> Iterator[Finding]:
    assert card.interface is not None
    link, wanted = root / "sys/class/net" / card.interface / "device/driver", _DRIVERS[card.nic]
    actual = link.resolve().name if os.path.exists(link) else "no driver"
    if actual != wanted:
        message = f"{card.interface} has {actual}, but {card.nic} needs {wanted}"
        yield Finding("driver", "fail", message, f"correct nic or interface, or load {wanted}")
    elif card.nic == "intel5300":
        yield from _intel(card.interface, root)
    else:
        yield from _atheros(root)


def _intel(interface: str, root: Path) -> Iterator[Finding]:
    mask = _text(root / "sys/module/iwlwifi/parameters/connector_log")
    yield _firmware(root)
    if not mask.isdigit():
        fix = "build and install the driver of the Linux 802.11n CSI Tool"
        yield Finding("driver", "fail", "iwlwifi is the stock driver, which reports no CSI", fix)
        return
    yield Finding("driver", "ok", "iwlwifi is the CSI Tool's")
    if int(mask) & _FRAMES_AND_CSI == _FRAMES_AND_CSI:
        yield Finding("connector_log", "ok", f"connector_log is {int(mask):#x}")
    else:
        message = f"connector_log is {int(mask):#x}, but both CSI (0x1) and frames (0x4) are needed"
        fix = "modprobe -r iwldvm iwlwifi && modprobe iwlwifi connector_log=0x5"
        yield Finding("connector_log", "fail", message, fix)
    if linux.rate_file(interface, root):
        yield Finding("tx_rate", "ok", "monitor_tx_rate can be set")
    else:
        message = "monitor_tx_rate is not in debugfs, so probes would not be HT frames"
        fix = (
            "mount -t debugfs none /sys/kernel/debug; "
            "the driver must be built with CONFIG_IWLWIFI_DEBUGFS"
        )
        yield Finding("tx_rate", "fail", message, fix)


def _firmware(root: Path) -> Finding:
    """The driver asks for the highest version first, and the kernel prefers ``updates``."""
    release = platform.release()
    folders = [
        root / "lib/firmware" / sub for sub in (f"updates/{release}", "updates", release, "")
    ]
    candidates = (
        folder / f"iwlwifi-5000-{version}.ucode{packing}"
        for version in range(5, 0, -1)
        for packing in ("", ".zst", ".xz")
        for folder in folders
    )
    loaded = next((path for path in candidates if os.path.exists(path)), None)
    fix = (
        "move every iwlwifi-5000-*.ucode out of /lib/firmware, install the CSI Tool's "
        "iwlwifi-5000-2.ucode.sigcomm2010 there as iwlwifi-5000-2.ucode, and reload the driver"
    )
    if loaded is None:
        return Finding("firmware", "fail", "no iwlwifi-5000 firmware is installed", fix)
    if hashlib.sha256(loaded.read_bytes()).hexdigest() != CSI_FIRMWARE_SHA256:
        message = f"the driver loads /{loaded.relative_to(root)}, which is not the CSI firmware"
        return Finding("firmware", "fail", message, fix)
    return Finding("firmware", "ok", "the CSI firmware is installed")


def _atheros(root: Path) -> Iterator[Finding]:
    # Never opened: closing it again would stop a capture that is under way.
    if os.path.exists(root / device.PATH.lstrip("/")):
        yield Finding("driver", "ok", "ath9k is the CSI Tool's")
        yield Finding("csi_device", "ok", f"{device.PATH} exists")
    elif "CSI_dev" in _text(root / "proc/devices").split():
        fix = f"mknod {device.PATH} c $(awk '/CSI_dev/ {{print $1}}' /proc/devices) 0"
        yield Finding("csi_device", "fail", f"the driver is loaded, but {device.PATH} is not", fix)
    else:
        message = (
            f"{device.PATH} is missing: ath9k is the stock driver, or ar9003_csi is not loaded"
        )
        fix = "boot the Atheros CSI Tool's kernel, then modprobe ar9003_csi"
        yield Finding("csi_device", "fail", message, fix)
    release = _text(root / "proc/sys/kernel/osrelease")
    numbers = tuple(int(part) for part in release.split(".")[:2] if part.isdigit())
    if len(numbers) == 2 and numbers < _RADIOTAP_MCS_KERNEL:
        message = f"kernel {release} may ignore the MCS of injected frames, which then give no CSI"
        yield Finding("injection", "warn", message, "use the CSI Tool's port to kernel 4.15")


def _switches(interface: str, root: Path) -> Iterator[Finding]:
    for switch in (root / "sys/class/net" / interface / "phy80211").glob("rfkill*"):
        if _text(switch / "hard") == "1":
            fix = "turn on the host's wireless switch, or enable the card in the BIOS"
            yield Finding("rfkill", "fail", "the radio is switched off in hardware", fix)
        elif _text(switch / "soft") == "1":
            yield Finding("rfkill", "fail", "the radio is switched off", "rfkill unblock wifi")


def _network_manager(interface: str) -> Finding:
    listing = ""
    if shutil.which("nmcli"):
        try:
            listing = subprocess.run(
                ["nmcli", "-t", "-f", "DEVICE,STATE", "device"],
                capture_output=True,
                text=True,
                errors="replace",
                timeout=10,
                env={**os.environ, "LC_ALL": "C"},
            ).stdout
        except (OSError, subprocess.TimeoutExpired) as error:
            return Finding("network_manager", "warn", f"nmcli failed: {error}", "run it by hand")
    states = dict(line.rsplit(":", 1) for line in listing.splitlines() if ":" in line)
    if states.get(interface, "unmanaged") == "unmanaged":
        return Finding("network_manager", "ok", f"NetworkManager leaves {interface} alone")
    message = f"NetworkManager manages {interface}, and will scan with it or change its mode"
    fix = f"nmcli device set {shlex.quote(interface)} managed no"
    return Finding("network_manager", "fail", message, fix)


def _busy(interface: Interface) -> Finding:
    if interface.is_in_use():
        fix = "disconnect it, after making sure that you reach the host some other way"
        return Finding("busy", "fail", f"{interface.name} is connected to a network", fix)
    for other in interface.neighbours():
        if other.is_up:
            message = f"{other.name} is up on the same card and holds its channel"
            return Finding("busy", "fail", message, f"ip link set {shlex.quote(other.name)} down")
    return Finding("busy", "ok", "nothing else is using the card")


def _channels(frequencies: Frequencies) -> list[dict[str, Any]]:
    channels = []
    for mhz, flags in sorted(frequencies.items()):
        try:
            options = [Channel(mhz, width) for width in ("HT20", "HT40+", "HT40-")]
        except InputError:
            continue
        widths = [channel.width for channel in options if not refusal(frequencies, channel)]
        channels.append({"mhz": mhz, "flags": list(flags), "widths": widths})
    return channels


def _open_channels(channels: list[dict[str, Any]]) -> Finding:
    opened = [channel["mhz"] for channel in channels if channel["widths"]]
    message = f"the host may transmit on {len(opened)} of {len(channels)} channels"
    fix = (
        "if `iw reg get` does not show your country, set it with `iw reg set`; "
        "flags in the card's EEPROM stay"
    )
    if not opened:
        return Finding("channels", "fail", message, fix)
    if max(opened) < 5000:
        return Finding("channels", "warn", message + ", none of them at 5 GHz", fix)
    return Finding("channels", "ok", message)


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""
