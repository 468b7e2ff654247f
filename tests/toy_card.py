"""A made-up kind of card, whole in one module. Run as a program, it is an agent that knows it."""

import sys

import numpy as np

from bandsplice_capture.errors import RecordError
from bandsplice_capture.nics import NICS
from bandsplice_capture.nics.base import Finding, Layout, Module, Nic, Scatter
from bandsplice_capture.radio.card import Report

TONES = (*range(-26, 0), *range(1, 27))
# A record is the clock, one antenna's CSI as complex64, and the frame.
_CSI_END = 4 + 8 * len(TONES)


def check(raw, big_endian):
    if len(raw) < _CSI_END:
        raise RecordError("a toy record is cut short")
    return Layout((0,), 1, 20, 0, 4, _CSI_END)


def clock_us(raw, big_endian):
    return int.from_bytes(raw[:4], "little")


def unpack(raws, layout, big_endian, own_sender):
    csi = np.array([np.frombuffer(raw[4:_CSI_END], np.complex64) for raw in raws])
    return np.array([clock_us(raw, big_endian) for raw in raws]), csi[:, None, None]


def encode(csi, time_us, primary_mhz, width_mhz=20, *, counter=0, frames=None, big_endian=False):
    clock = np.broadcast_to(time_us, len(csi)).astype("<u4")
    rows = zip(clock, csi[:, 0, 0].astype(np.complex64), frames or [b""] * len(csi), strict=True)
    return [tick.tobytes() + tones.tobytes() + frame for tick, tones, frame in rows]


class Decoder:
    def decode(self, message):
        return Report(message[check(message, False).csi_end :], message, 20)

    def restart(self):
        pass


NIC = Nic(
    name="toy",
    tones={20: TONES},
    host_byte_order=False,
    check=check,
    clock_us=clock_us,
    codec_module="toy_card",
    open=None,
    decoder=lambda big_endian: Decoder(),
    socket_feed=True,
    messages=lambda frame, record, count, big_endian: [record] if record else [],
    findings=lambda interface, system: [Finding("battery", "warn", "the toy runs on batteries")],
    no_csi_fix="wind it up",
    module=Module("toy", "true"),
    scatter=Scatter({20: 10e-9}, (25e-9, 50e-9), 0.5, False),
)

if __name__ == "__main__":
    from bandsplice_capture.agent.__main__ import main

    NICS["toy"] = NIC
    sys.exit(main(sys.argv[1:]))
