"""The few calls that reach a card. A virtual card replaces these and nothing above them."""

from __future__ import annotations

from typing import Protocol

from bandsplice_capture.channels import Channel
from bandsplice_capture.errors import BandspliceError
from bandsplice_capture.radio.regulation import Frequencies


class CardError(BandspliceError):
    """The card cannot be used. The message says what to do about it."""


class Feed(Protocol):
    def read(self, timeout_s: float) -> tuple[bytes, float] | None:
        """One message of the driver and the monotonic time of its arrival; None on timeout.

        Raises ``OSError`` with ``ENOBUFS`` when messages were lost.
        """

    def close(self) -> None: ...


class Card(Protocol):
    """Calls that the kernel refuses raise ``OSError``."""

    @property
    def feed(self) -> Feed: ...

    def frequencies(self) -> Frequencies: ...

    def set_channel(self, channel: Channel) -> None: ...

    def get_channel(self) -> Channel | None: ...

    def inject(self, packet: bytes) -> None:
        """Send a radiotap header and a frame."""

    def reset(self) -> None:
        """Restart a card that has stopped reporting. It must be tuned again afterwards."""

    def close(self) -> None:
        """Leave the card as it was found."""
