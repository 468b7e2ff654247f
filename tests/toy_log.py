"""A whole log format: TOY!, then records of a clock, a centre, a sender and four tones."""

import numpy as np

from bandsplice.io.logs.format import HEADER, Block, Header, LogFormat

RECORD = np.dtype([("time_us", "<u4"), ("mhz", "<u2"), ("sender", "u1"), ("csi", "<c8", 4)])


class ToyLog(LogFormat):
    name = title = "toy"

    @classmethod
    def recognise(cls, start):
        return cls() if start.startswith(b"TOY!") else None

    def blocks(self, file, size):
        records = np.frombuffer(file.read(size)[4:], RECORD)
        yield Block([record.tobytes() for record in records], list(records))

    def headers(self, block):
        rows = [
            Header(time_us, 5, 1e6, center_hz=1e6 * mhz, sender=sender)
            for time_us, mhz, sender, _ in block.layouts
        ]
        return np.array(rows, HEADER)

    def unpack(self, raws, layouts, same_card):
        return np.frombuffer(b"".join(raws), RECORD)["csi"][:, None, None], np.array([-2, -1, 1, 2])
