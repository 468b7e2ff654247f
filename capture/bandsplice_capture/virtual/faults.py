"""What can be made to go wrong with a virtual card."""

from __future__ import annotations

from dataclasses import dataclass

from bandsplice_capture.errors import InputError

_CSI_STOPS = (None, "until_reset", "until_restart", "for_good")


@dataclass(frozen=True)
class Faults:
    """Attributes:
    frame_loss: the chance that the card misses a frame.
    retune_failure: the chance that a retune is accepted and does nothing.
    retune_lies: after such a retune, reading the channel back gives the one asked for.
    overrun: the chance that a frame's messages are lost on the way from the driver. A socket
        feed then raises ENOBUFS; a device's ring overwrites without a word.
    csi_stops: CSI stops, and returns when the agent resets the card (``until_reset``), when a
        new agent opens it (``until_restart``) or never (``for_good``).
    dead_mhz: primary channels on which the card hears nothing.
    stuck_mhz: primary channels to which every retune silently fails.
    passive_mhz, disabled_mhz: frequencies that the regulatory flags close.
    """

    frame_loss: float = 0.0
    retune_failure: float = 0.0
    retune_lies: bool = False
    overrun: float = 0.0
    csi_stops: str | None = None
    dead_mhz: tuple[int, ...] = ()
    stuck_mhz: tuple[int, ...] = ()
    passive_mhz: tuple[int, ...] = ()
    disabled_mhz: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        for name in ("frame_loss", "retune_failure", "overrun"):
            if not 0 <= getattr(self, name) <= 1:
                raise InputError(f"{name} is a chance from 0 to 1, not {getattr(self, name)}")
        if self.csi_stops not in _CSI_STOPS:
            raise InputError(f"csi_stops is one of {_CSI_STOPS}, not {self.csi_stops!r}")
