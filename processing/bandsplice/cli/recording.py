"""What ``locate``, ``replay``, ``report`` and ``export`` make of their shared options."""

from __future__ import annotations

from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import NamedTuple

from bandsplice.api import Recipe
from bandsplice.cli.output import Notes, progress_bar
from bandsplice.estimators.options import Options
from bandsplice.positioning import Layout
from bandsplice.positioning.anchors import read_anchors, respelled
from bandsplice.positioning.playback import Step, estimated, followed, located_by_round
from bandsplice.positioning.truth import read_truth
from bandsplice.sources import read_header, read_sweeps
from bandsplice_capture.errors import InputError


class Request(NamedTuple):
    anchors_path: Path | None
    height_m: float | None
    three_d: bool
    no_track: bool
    truth_path: Path | None
    method: str
    options: Options
    calibration_paths: tuple[Path, ...]
    jobs: int


class _Site(NamedTuple):
    anchors: Mapping[str, Sequence[float]]
    height_m: float | None
    three_d: bool


class Recording:
    """Reads every small input at once, so that a fault in one stops the command before any work.

    Attributes:
        layout: None where the trace's own anchors fix no position; ``why_no_layout`` says why.
    """

    def __init__(self, path: Path, request: Request, notes: Notes) -> None:
        self.path, self.request, self._notes = path, request, notes
        self.header = read_header(path)
        self.inputs = [path, request.anchors_path, request.truth_path, *request.calibration_paths]
        self._truth = read_truth(request.truth_path) if request.truth_path else None
        self._recipe = Recipe.of(request.method, request.options, request.calibration_paths)
        self.layout: Layout | None = None
        self.why_no_layout = f"{path} names no anchors; give them with --anchors"
        site = self._site()
        asked = request.anchors_path or request.three_d or request.height_m is not None
        if asked and not site.anchors:
            source = request.anchors_path
            raise InputError(f"{source} names no anchors" if source else self.why_no_layout)
        if site.anchors:
            try:
                self.layout = self._lay_out(site)
            except InputError as error:
                self.why_no_layout = f"{request.anchors_path or path}: {error}"
                if asked:
                    raise InputError(self.why_no_layout) from error
                notes.note(f"no positions: {error}")

    def steps(self, progress: bool = True) -> Generator[Step, None, None]:
        estimate_all = partial(self._recipe.estimate, header=self.header, jobs=self.request.jobs)
        place = located_by_round if self.request.no_track else followed
        estimate = None
        with progress_bar(self.path.name, progress) as advance:
            sweeps = read_sweeps(self.path, progress=advance)
            with closing(estimated(sweeps, estimate_all, self._truth)) as steps:
                for step in place(steps, self.layout):
                    estimate = step.tracked.estimate
                    for note in estimate.notes:
                        self._notes.note(note)
                    if self.layout and estimate.responder not in self.layout.anchors:
                        self._notes.warn(f"responder {estimate.responder!r} is not an anchor")
                    yield step
        if estimate is None:
            raise InputError(f"{self.path} holds no sweeps")

    def _site(self) -> _Site:
        """The anchors and the device's height, from ``--anchors`` or else from the trace."""
        source, metadata = self.request.anchors_path, self.header.metadata
        if source and source.suffix.lower() == ".toml":
            from bandsplice.live import load_testbed

            testbed = load_testbed(source)
            return _Site(testbed.anchors, testbed.height_m, testbed.three_d)
        anchors: Mapping[str, Sequence[float]] = self.header.anchors
        if source:
            recorded_z_m = {name: (*place, 0.0)[2] for name, place in anchors.items()}
            anchors = respelled(read_anchors(source), self.header.radios)
            for name in anchors:
                if self.header.radios and name not in self.header.radios:
                    self._notes.warn(f"anchor {name!r} is not a host of {self.path}")
            if not any(z_m for _, _, z_m in anchors.values()) and any(recorded_z_m.values()):
                self._notes.warn(
                    f"{source} has no heights, so the device is taken to be level with the anchors"
                )
                return _Site(anchors, None, False)
        height_m = metadata.get("height_m")
        height_m = height_m if isinstance(height_m, int | float) else None
        return _Site(anchors, height_m, metadata.get("three_d") is True)

    def _lay_out(self, site: _Site) -> Layout:
        height_m, three_d = self.request.height_m, self.request.three_d
        if height_m is None and not three_d:
            height_m, three_d = (None, True) if site.three_d else (site.height_m, False)
        layout = Layout(site.anchors, height_m=height_m, three_d=three_d)
        if height_m is None and not three_d and any(z for _, _, z in layout.anchors.values()):
            self._notes.warn(
                f"taking the device to be at the anchors' mean height, {layout.height_m:.2f} m; "
                "give --height, or --3d"
            )
        return layout
