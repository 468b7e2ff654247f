"""The Intel 5300 with the Linux 802.11n CSI Tool."""

from bandsplice_capture.nics.base import Module, Nic, Scatter
from bandsplice_capture.nics.intel5300 import checks, driver, records

NIC = Nic(
    name="intel5300",
    tones=records.TONES,
    host_byte_order=False,
    check=records.check,
    clock_us=records.clock_us,
    codec_module=f"{__name__}.codec",
    open=driver.IntelCard,
    decoder=driver.IntelDecoder,
    socket_feed=True,
    messages=driver.messages,
    findings=checks.findings,
    no_csi_fix="see in dmesg that the CSI firmware was loaded, and that the sender's "
    "monitor_tx_rate is writable: only 802.11n frames give CSI",
    module=Module("iwlwifi", "modinfo -F parm iwlwifi | grep -q '^connector_log'", users="iwldvm"),
    scatter=Scatter({20: 25e-9, 40: 27e-9}, (25e-9, 100e-9), 0.8, False, "restart"),
)
