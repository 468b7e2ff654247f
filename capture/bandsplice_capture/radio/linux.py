"""A real card: a monitor interface, a raw socket and the driver's CSI feed."""

from __future__ import annotations

import logging
import os
import socket
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Callable

from bandsplice_capture.channels import Channel
from bandsplice_capture.errors import InputError
from bandsplice_capture.radio import connector, device
from bandsplice_capture.radio.card import CardError, Feed
from bandsplice_capture.radio.nl80211 import MONITOR, Interface
from bandsplice_capture.radio.regulation import Frequencies, refusal

_log = logging.getLogger(__name__)

# rate_n_flags for MCS 0 on antenna A. The Intel driver ignores radiotap's rate.
_INTEL_RATES = {20: "0x4100", 40: "0x4900"}
_FIRST_ANTENNA = 0x1


def rate_file(interface: str, root: Path = Path("/")) -> Path | None:
    """The Intel CSI driver's ``monitor_tx_rate`` for an interface, if debugfs shows one."""
    phy = (root / "sys/class/net" / interface / "phy80211").resolve().name
    folder = root / "sys/kernel/debug/ieee80211" / phy / "iwlwifi"
    # Before the driver was split into modules, there was no iwldvm level.
    paths = (folder / "iwldvm/debug/monitor_tx_rate", folder / "debug/monitor_tx_rate")
    return next((path for path in paths if os.path.exists(path)), None)


def snapshot(interface: Interface) -> dict[str, Any]:
    """All that an agent changes, as JSON values."""
    channel, rate = interface.channel(), rate_file(interface.name)
    return {
        "interface": interface.name,
        "mode": interface.mode(),
        "up": interface.is_up(),
        "channel": channel and str(channel),
        "antennas": interface.antennas(),
        "rate": rate and rate.read_text().strip(),
    }


def restore(state: dict[str, Any]) -> None:
    """Put back a snapshot. A step that fails is logged and does not hold up the others."""
    try:
        interface = Interface(state["interface"])
    except CardError as error:
        _log.warning("nothing to restore: %s", error)
        return
    steps: list[Callable[[], object]] = [
        lambda: interface.set_up(False),
        lambda: interface.set_mode(state["mode"]),
    ]
    if state["antennas"]:
        steps.append(lambda: _set_antennas(interface, *state["antennas"]))
    rate = rate_file(interface.name)
    if rate and state["rate"]:
        steps.append(lambda: rate.write_text(state["rate"]))
    if state["up"]:
        steps.append(lambda: interface.set_up(True))
        if state["mode"] == MONITOR and state["channel"]:
            steps.append(lambda: interface.set_channel(Channel.parse(state["channel"])))
    for step in steps:
        try:
            step()
        except (OSError, CardError) as error:
            _log.warning("could not fully restore %s: %s", interface.name, error)
    interface.close()


def _set_antennas(interface: Interface, transmit: int, receive: int) -> None:
    if interface.antennas() != (transmit, receive):
        interface.set_antennas(transmit, receive)


def _start_on_open_channel(interface: Interface) -> None:
    """Bring a monitor interface up such that the kernel lets it inject.

    With drivers that want a virtual monitor interface, iwldvm among them, mac80211 judges every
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

    ``remember`` is given the interface's former state before anything changes, so that another
    process can restore it if this one is killed.
    """

    def __init__(self, name: str, remember: Callable[[dict[str, Any]], None]) -> None:
        with ExitStack() as undo:
            self._interface = interface = Interface(name)
            undo.callback(interface.close)
            if interface.is_in_use():
                raise CardError(f"{name} is connected to a network; disconnect it first")
            for other in interface.neighbours():
                if other.is_up:
                    raise CardError(
                        f"{other.name} shares the card with {name} and would hold its channel; "
                        f"run `ip link set {other.name} down`"
                    )
            state = snapshot(interface)
            remember(state)
            interface.set_up(False)
            undo.callback(restore, state)
            interface.set_mode(MONITOR)
            if state["antennas"]:
                # A second chain would send a delayed copy, which looks like an echo.
                _set_antennas(interface, _FIRST_ANTENNA, state["antennas"][1])
            _start_on_open_channel(interface)
            # With protocol 0 the socket receives nothing, so no queue builds up on it.
            self._socket = undo.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0))
            self._socket.bind((name, 0))
            self._socket.setblocking(False)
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
        """Down and up, which resets the chip and reloads an Intel card's firmware."""
        self._interface.set_up(False)
        self._interface.set_mode(MONITOR)
        self._interface.set_up(True)
        # Going down leaves an error on the socket, which would cost the next frame.
        self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)

    def close(self) -> None:
        self._undo.close()


class IntelCard(Monitor):
    def __init__(self, name: str, remember: Callable[[dict[str, Any]], None]) -> None:
        Interface(name).close()
        rate = rate_file(name)
        if rate is None:
            raise CardError(
                f"{name} has no monitor_tx_rate: mount debugfs and load the CSI Tool's iwlwifi"
            )
        self._rate, self._width_mhz = rate, 0
        with ExitStack() as undo:
            self.feed: Feed = connector.ConnectorFeed(connector.open_socket())
            undo.callback(self.feed.close)
            super().__init__(name, remember)
            self._undo.push(undo.pop_all())

    def set_channel(self, channel: Channel) -> None:
        if channel.width_mhz != self._width_mhz:
            self._rate.write_text(_INTEL_RATES[channel.width_mhz])
            self._width_mhz = channel.width_mhz
        super().set_channel(channel)

    def reset(self) -> None:
        self._width_mhz = 0
        super().reset()


class AtherosCard(Monitor):
    def __init__(self, name: str, remember: Callable[[dict[str, Any]], None]) -> None:
        self._spare: int | None = None
        with ExitStack() as undo:
            self.feed: Feed = device.open_feed()
            undo.callback(self.feed.close)
            undo.callback(self._close_spare)
            super().__init__(name, remember)
            self._undo.push(undo.pop_all())

    def reset(self) -> None:
        # Any close of the device, by any process, stops recording, and any open starts it. The
        # feed's own handle is left alone: its close would take effect when its read returns.
        self._close_spare()
        self._spare = os.open(device.PATH, os.O_RDONLY)
        super().reset()

    def _close_spare(self) -> None:
        if self._spare is not None:
            os.close(self._spare)
            self._spare = None
