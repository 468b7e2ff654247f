"""Whether a host has the CSI Tool's driver and firmware."""

from __future__ import annotations

import hashlib
from pathlib import Path
from typing import Iterator

from bandsplice_capture.nics.base import Finding, read_text
from bandsplice_capture.nics.intel5300.driver import rate_file
from bandsplice_capture.radio.system import System, exists

# Of iwlwifi-5000-2.ucode.sigcomm2010 in dhalperi/linux-80211n-csitool-supplementary.
CSI_FIRMWARE_SHA256 = "fc7d6cf839ca853fcf5e91bc527aa01d4688916924806d10252b5cbea837d9d3"
_FRAMES_AND_CSI = 0x5


def findings(interface: str, system: System) -> Iterator[Finding]:
    root = system.root
    mask = read_text(root / "sys/module/iwlwifi/parameters/connector_log")
    yield _firmware(root, system.kernel())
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
    if rate_file(interface, root):
        yield Finding("tx_rate", "ok", "monitor_tx_rate can be set")
    else:
        message = "monitor_tx_rate is not in debugfs, so probes would not be HT frames"
        fix = (
            "mount -t debugfs none /sys/kernel/debug; "
            "the driver must be built with CONFIG_IWLWIFI_DEBUGFS"
        )
        yield Finding("tx_rate", "fail", message, fix)


def _firmware(root: Path, release: str) -> Finding:
    """The driver asks for the highest version first, and the kernel prefers ``updates``."""
    folders = [
        root / "lib/firmware" / sub for sub in (f"updates/{release}", "updates", release, "")
    ]
    candidates = (
        folder / f"iwlwifi-5000-{version}.ucode{packing}"
        for version in range(5, 0, -1)
        for packing in ("", ".zst", ".xz")
        for folder in folders
    )
    loaded = next((path for path in candidates if exists(path)), None)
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
