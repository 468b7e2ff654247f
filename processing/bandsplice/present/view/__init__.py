"""The live page: impulse response, spliced response, ranges, floor plan and link health."""

from bandsplice.present.view.live_view import LiveView

__all__ = ["LiveView"]
