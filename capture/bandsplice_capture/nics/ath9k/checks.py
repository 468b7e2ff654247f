"""Whether a host has the CSI Tool's driver, on a kernel that can inject."""

from __future__ import annotations

from typing import Iterator

from bandsplice_capture.nics.ath9k.driver import PATH
from bandsplice_capture.nics.base import Finding, read_text
from bandsplice_capture.radio.system import System, exists

_RADIOTAP_MCS_KERNEL = (4, 6)


def findings(interface: str, system: System) -> Iterator[Finding]:
    root = system.root
    # Never opened: closing it again would stop a capture that is under way.
    if exists(root / PATH.lstrip("/")):
        yield Finding("driver", "ok", "ath9k is the CSI Tool's")
        yield Finding("csi_device", "ok", f"{PATH} exists")
    elif "CSI_dev" in read_text(root / "proc/devices").split():
        fix = f"mknod {PATH} c $(awk '/CSI_dev/ {{print $1}}' /proc/devices) 0"
        yield Finding("csi_device", "fail", f"the driver is loaded, but {PATH} is not", fix)
    else:
        message = f"{PATH} is missing: ath9k is the stock driver, or ar9003_csi is not loaded"
        fix = "boot the Atheros CSI Tool's kernel, then modprobe ar9003_csi"
        yield Finding("csi_device", "fail", message, fix)
    release = read_text(root / "proc/sys/kernel/osrelease")
    numbers = tuple(int(part) for part in release.split(".")[:2] if part.isdigit())
    if len(numbers) == 2 and numbers < _RADIOTAP_MCS_KERNEL:
        message = f"kernel {release} may ignore the MCS of injected frames, which then give no CSI"
        yield Finding("injection", "warn", message, "use the CSI Tool's port to kernel 4.15")
