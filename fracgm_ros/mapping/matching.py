"""A key frame placed in an earlier submap, by the tracker's own alignment and verdict."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fracgm_ros.cloud.scan import UnusableScanError
from fracgm_ros.geometry import Array
from fracgm_ros.mapping.submaps import Submap
from fracgm_ros.registration.window import Window
from fracgm_ros.tracking.alignment import align_to_map
from fracgm_ros.tracking.hypotheses import DISTINCT, Posterior, TrackedPose, weigh_up, with_another
from fracgm_ros.tracking.motion import Prediction, Source
from fracgm_ros.tracking.proposals import slides
from fracgm_ros.tracking.sensor import Proposal, ScanView, sensor_of
from fracgm_ros.tracking.state import POSE, State
from fracgm_ros.tracking.tracker import WINDOW, WINDOW_SIGMAS, spread_of

# Voxels by which the graph's poses may be off because the latest loops are not solved yet.
UNSOLVED = 1.5


class SubmapMatch:
    """The places that one view may have in one submap, likeliest first.

    Attributes:
        spread: the standard deviation of the points under the prediction, in voxels.
    """

    def __init__(self, view: ScanView, submap: Submap, pose: Array, covariance: Array) -> None:
        """Align from a predicted 4x4 `pose`, whose 6x6 covariance is in the sensor's frame."""
        self._view, self._submap, size = view, submap, submap.voxel_size
        covariance = covariance + np.diag((UNSOLVED / 2 * size / view.lengths) ** 2)
        state = State.at_rest(0.0, pose, {POSE.start: covariance * np.outer(view.axes, view.axes)})
        self._prediction = Prediction(state, np.zeros((15, 15)), 0.0, Source.ODOMETRY, state)
        self._deviation = float(np.sqrt(covariance[:3, :3].trace()))
        self.spread = spread_of(self._prediction, view) / size
        self._found: list[TrackedPose] = []
        self._align([None], self.spread * size)

    @property
    def best(self) -> TrackedPose:
        """The likeliest place."""
        return self._found[0]

    @property
    def shift(self) -> float:
        """The voxels by which that place moves the points from the prediction."""
        return self._view.displacement(self.best.fit.error[POSE]) / self._submap.voxel_size

    @property
    def lead(self) -> float:
        """The log likelihood by which it fits better than any other place, however unexpected."""
        best = self.best
        others = [each for each in self._found if each.distance_to(best) > DISTINCT]
        fits = [each.log_likelihood for each in others]
        return best.log_likelihood - max(fits, default=-np.inf)

    def slide(self) -> None:
        """Try the other places along the weakest direction, such as the next bay of an aisle."""
        self._align(slides(self.best.fit, np.inf), self._submap.voxel_size)

    def search(self, surroundings: Array, middle: Array) -> None:
        """Try the places of the global search.

        It looks for (N, 3) points around the view, in the submap as seen from a 4x4 `middle`.
        """
        view, size = self._view, self._submap.voxel_size
        wider = replace(view, points=surroundings)
        window = Window(
            self._prediction.state.pose, WINDOW * size + WINDOW_SIGMAS * self._deviation
        )
        with suppress(UnusableScanError):
            target = self._submap.cloud(middle, view.settings)
            self._align(sensor_of(view.sweep).search(wider, target, window, False, size), size)

    def posterior(self) -> Posterior:
        """Return the verdict on the likeliest place, against the others."""
        return weigh_up(self._found, self._prediction, self._view.settings)

    def _align(self, starts: Iterable[Proposal | None], spread: float) -> None:
        view, prediction = self._view, self._prediction
        for start in starts:
            pose = prediction.state.pose if start is None else start.pose
            fit = align_to_map(view, self._submap, prediction.state, pose, spread, view.settings)
            placed = TrackedPose.of(prediction, view, fit, start, -np.inf)
            self._found = with_another(self._found, placed)
