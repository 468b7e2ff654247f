"""Following a device that moves: sweeps give the origin, and the carrier phase carries it.

    first_path   one link's change of range, from its dwells as `cleaning.dwell` gives them
    drift        its error
    link         that change summed up and tied to the link's sweeps
    follower     all links and the positions, incrementally
    playback     a recording through the follower

docs/methods/tracking.md gives the method.
"""

from bandsplice.following.follower import Follower
from bandsplice.following.link import Followed
from bandsplice.model.dwells import is_dwell

__all__ = ["Followed", "Follower", "is_dwell"]
