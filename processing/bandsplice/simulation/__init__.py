"""Simulated channels seen through simulated cards, with the truth.

A ``Simulation`` joins a scene to a NIC profile and a hop plan::

    simulation = Simulation(scene=TgnLink(model="D", seed=1), seed=1)
    for sweep in simulation.sweeps(10):
        sweep.packets, sweep.range_m, sweep.paths.response(freq_hz)

The paper's setting is ``Simulation(scene=PaperLink(), plan=PaperPlan(), snr_db=20)``. Radios
with one name and NIC share their faults, so a ``Cable`` calibrates the radios of a later scene.
For single packets, ``Radio.tune`` each end and call ``measure`` with ``scene.paths``.
"""

from bandsplice.simulation.links import Cable, PaperLink, TgnLink
from bandsplice.simulation.paths import Paths, Scene
from bandsplice.simulation.radio import Radio, Tuning, measure
from bandsplice.simulation.room import Room, wall_anchors
from bandsplice.simulation.sweeps import PaperPlan, SimulatedSweep, Simulation

__all__ = [
    "Cable",
    "PaperLink",
    "PaperPlan",
    "Paths",
    "Radio",
    "Room",
    "Scene",
    "SimulatedSweep",
    "Simulation",
    "TgnLink",
    "Tuning",
    "measure",
    "wall_anchors",
]
