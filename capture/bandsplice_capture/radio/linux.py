"""A real card: a monitor interface and a raw socket. Each kind of card adds its feed."""

from __future__ import annotations

import logging
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, Callable, Iterable

from bandsplice_capture.channels import Channel
from bandsplice_capture.errors import InputError
from bandsplice_capture.radio.card import CardError, Remember
from bandsplice_capture.radio.nl80211 import MONITOR, Interface
from bandsplice_capture.radio.regulation import Frequencies, refusal
from bandsplice_capture.radio.system import LOCAL, System

_log = logging.getLogger(__name__)

_FIRST_ANTENNA = 0x1


def snapshot(interface: Interface, files: Iterable[Path] = ()) -> dict[str, Any]:
    """All that an agent changes, as JSON values."""
    channel = interface.channel()
    return {
        "interface": interface.name,
        "mode": interface.mode(),
        "up": interface.is_up(),
        "address": interface.address().hex(),
        "channel": channel and str(channel),
        "antennas": interface.antennas(),
        "files": {str(path): path.read_text().strip() for path in files},
    }


def restore(state: dict[str, Any], system: System = LOCAL) -> None:
    """Put back a snapshot. A step that fails is logged and does not hold up the others."""
    try:
        interface = Interface(state["interface"], system)
    except CardError as error:
        _log.warning("nothing to restore: %s", error)
        return
    for step in _steps_back(interface, state):
        try:
            step()
        except (OSError, CardError) as error:
            _log.warning("could not fully restore %s: %s", interface.name, error)
    interface.close()


def _steps_back(interface: Interface, state: dict[str, Any]) -> list[Callable[[], object]]:
    """No step asks how the card stands, so that a relay can be told them all beforehand."""
    steps: list[Callable[[], object]] = [
        lambda: interface.set_up(False),
        lambda: interface.set_mode(state["mode"]),
    ]
    if "address" in state:
        steps.append(lambda: interface.set_address(bytes.fromhex(state["address"]), state["mode"]))
    if _sends_on_more_antennas(state):
        steps.append(lambda: interface.set_antennas(*state["antennas"]))
    for path, text in state.get("files", {}).items():
        steps.append(partial((interface.system.root / path).write_text, text))
    if state["up"]:
        steps.append(lambda: interface.set_up(True))
        if state["mode"] == MONITOR and state["channel"]:
            steps.append(lambda: interface.set_channel(Channel.parse(state["channel"])))
    return steps


def _sends_on_more_antennas(state: dict[str, Any]) -> bool:
    return bool(state["antennas"]) and state["antennas"][0] != _FIRST_ANTENNA


def _start_on_open_channel(interface: Interface) -> None:
    """Bring a monitor interface up such that the kernel lets it inject.

    With drivers that want a virtual monitor interface, mac80211 judges every
    injected frame by the channel that the interface had when it came up. If that one is passive,
    all frames vanish; if it is open, the kernel checks nothing, and only our own rule holds.
    """
    interface.set_up(True)
    flags = interface.frequencies()
    for mhz in flags:
        with suppress(InputError):
            if not refusal(flags, Channel(mhz)):
                interface.set_channel(Channel(mhz))
                interface.set_up(False)
                interface.set_up(True)
                return


class Monitor:
    """An interface held in monitor mode, for tuning and injection.

    ``remember`` lets another process restore the interface, and the driver's settings in ``files``,
    if this one is killed.
    """

    # For a card that may measure only frames sent to itself: the address that it takes.
    address: bytes | None = None

    def __init__(
        self, name: str, remember: Remember, system: System = LOCAL, files: Iterable[Path] = ()
    ) -> None:
        with ExitStack() as undo:
            self._interface = interface = Interface(name, system)
            undo.callback(interface.close)
            if interface.is_in_use():
                raise CardError(f"{name} is connected to a network; disconnect it first")
            for other in interface.neighbours():
                if other.is_up:
                    raise CardError(
                        f"{other.name} shares the card with {name} and would hold its channel; "
                        f"run `ip link set {other.name} down`"
                    )
            state = snapshot(interface, files)
            remember(state)
            system.if_cut_off(_steps_back(interface, state))
            undo.callback(system.if_cut_off, [])
            interface.set_up(False)
            undo.callback(restore, state, system)
            interface.set_mode(MONITOR, active=self.address is not None)
            if self.address:
                interface.set_address(self.address, MONITOR)
            if _sends_on_more_antennas(state):
                # A second chain would send a delayed copy, which looks like an echo.
                interface.set_antennas(_FIRST_ANTENNA, state["antennas"][1])
            _start_on_open_channel(interface)
            self._socket = system.packets(name)
            undo.callback(lambda: self._socket.close())
            self._undo = undo.pop_all()

    def frequencies(self) -> Frequencies:
        return self._interface.frequencies()

    def set_channel(self, channel: Channel) -> None:
        self._interface.set_channel(channel)

    def get_channel(self) -> Channel | None:
        return self._interface.channel()

    def inject(self, packet: bytes) -> None:
        self._socket.send(packet)

    def reset(self) -> None:
        """Down and up, which resets the chip and reloads any firmware."""
        self._interface.set_up(False)
        self._interface.set_mode(MONITOR, active=self.address is not None)
        self._interface.set_up(True)
        # Going down leaves an error on the socket, which would cost the next frame.
        spoilt, self._socket = self._socket, self._interface.system.packets(self._interface.name)
        spoilt.close()

    def close(self) -> None:
        self._undo.close()
