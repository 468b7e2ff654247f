"""The benchmark's scenes. The simulator is imported on use, so that listing them is instant."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from bandsplice.calibration import Calibration
    from bandsplice.simulation import Simulation

_CABLE_M = 2.0
_CABLE_SWEEPS = 10


@dataclass(frozen=True, kw_only=True)
class Scene:
    """``sweeps`` is the default sample size."""

    title: str
    channel: Literal["paper", "sight", "blocked"]
    snr_db: float
    nic: str = "ideal"
    center_tone_back: bool = False
    calibrated: bool = False
    max_range_m: float = 15.0
    sweeps: int = 100

    def simulation(self, seed: int) -> Simulation:
        from bandsplice.simulation import PaperLink, PaperPlan, Simulation, TgnLink

        if self.channel == "paper":
            plan = PaperPlan(center_tone_back=self.center_tone_back)
            return Simulation(scene=PaperLink(seed=seed), plan=plan, snr_db=self.snr_db, seed=seed)
        room = TgnLink(model="C", blocked=self.channel == "blocked", seed=seed)
        loss = 0.03 if self.calibrated else 0.0
        return Simulation(scene=room, nic=self.nic, snr_db=self.snr_db, loss=loss, seed=seed)

    def calibration(self, seed: int) -> Calibration | None:
        """Learnt through a cable, from the same radios after another power-up."""
        if not self.calibrated:
            return None
        from bandsplice.calibration import calibrate
        from bandsplice.simulation import Cable, Simulation

        cable = Cable(distance_m=_CABLE_M, seed=seed)
        simulation = Simulation(scene=cable, nic=self.nic, snr_db=self.snr_db, seed=seed + 1)
        tables = [sweep.packets for sweep in simulation.sweeps(_CABLE_SWEEPS)]
        return calibrate(tables, _CABLE_M, velocity_factor=cable.velocity_factor)


SCENES = {
    "paper": Scene(
        title="Three paths, 20 dB, centre tone back",
        channel="paper",
        snr_db=20,
        center_tone_back=True,
        max_range_m=100,
        sweeps=200,
    ),
    "two-way": Scene(
        title="Three paths, 20 dB, all tones back",
        channel="paper",
        snr_db=20,
        max_range_m=100,
        sweeps=200,
    ),
    "weak-signal": Scene(
        title="Three paths, 10 dB, all tones back",
        channel="paper",
        snr_db=10,
        max_range_m=100,
        sweeps=200,
    ),
    "room": Scene(title="TGn C, line of sight", channel="sight", snr_db=28, nic="generic"),
    "room-blocked": Scene(title="TGn C, blocked", channel="blocked", snr_db=28, nic="generic"),
    "ath9k": Scene(
        title="TGn C, line of sight, calibrated ath9k",
        channel="sight",
        snr_db=28,
        nic="ath9k",
        calibrated=True,
    ),
    "intel5300": Scene(
        title="TGn C, line of sight, calibrated intel5300",
        channel="sight",
        snr_db=28,
        nic="intel5300",
        calibrated=True,
    ),
}
