"""Simulated channels seen through simulated cards, with the truth.

A ``Simulation`` joins a scene to a NIC profile and a hop plan::

    simulation = Simulation(scene=TgnLink(model="D", seed=1), seed=1)
    for sweep in simulation.sweeps(10):
        sweep.packets, sweep.range_m, sweep.paths.response(freq_hz)

The paper's setting is ``Simulation(scene=PaperLink(), plan=PaperPlan(), snr_db=20)``. Radios
with one name and NIC share their faults, so `calibration_for` holds in any other scene.
For single packets, ``Radio.tune`` each end and call ``measure`` with ``scene.paths``.
"""

from bandsplice.simulation.behaviour import KIND, Behaviour
from bandsplice.simulation.dwells import following
from bandsplice.simulation.links import Cable, PaperLink, TgnLink
from bandsplice.simulation.offices import calibration_for, office
from bandsplice.simulation.paths import Paths, Scene
from bandsplice.simulation.radio import Radio, Tuning
from bandsplice.simulation.reports import measure
from bandsplice.simulation.room import Room, wall_anchors
from bandsplice.simulation.routes import Route, stroll
from bandsplice.simulation.sweeps import PaperPlan, SimulatedSweep, Simulation

__all__ = [
    "KIND",
    "Behaviour",
    "Cable",
    "PaperLink",
    "PaperPlan",
    "Paths",
    "Radio",
    "Room",
    "Route",
    "Scene",
    "SimulatedSweep",
    "Simulation",
    "TgnLink",
    "Tuning",
    "calibration_for",
    "following",
    "measure",
    "office",
    "stroll",
    "wall_anchors",
]
