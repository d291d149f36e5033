"""A key frame placed in an earlier submap, by the tracker's own alignment and verdict."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fracgm_ros.geometry import Array
from fracgm_ros.localization.slides import slides
from fracgm_ros.mapping.submaps import Submap
from fracgm_ros.registration.result import Stopwatch
from fracgm_ros.tracking.match import ScanMatch, spread_of
from fracgm_ros.tracking.motion import Prediction, Source
from fracgm_ros.tracking.sensor import ScanView
from fracgm_ros.tracking.state import POSE, State

# Voxels by which the graph's poses may be off because the latest loops are not solved yet.
UNSOLVED = 1.5


class SubmapMatch(ScanMatch):
    """The places that one view may have in one submap, likeliest first.

    Attributes:
        spread: the standard deviation of the points under the prediction, in voxels.
    """

    def __init__(self, view: ScanView, submap: Submap, pose: Array, covariance: Array) -> None:
        """Align from a predicted 4x4 `pose`, whose 6x6 covariance is in the sensor's frame."""
        super().__init__(submap, Stopwatch())
        self._submap, size = submap, submap.voxel_size
        covariance = covariance + np.diag((UNSOLVED / 2 * size / view.lengths) ** 2)
        state = State.at_rest(0.0, pose, {POSE.start: covariance * np.outer(view.axes, view.axes)})
        prediction = Prediction(state, np.zeros((12, 12)), 0.0, Source.ODOMETRY, state)
        self.spread = spread_of(prediction, view) / size
        self.align(prediction, view)

    @property
    def shift(self) -> float:
        """The voxels by which the likeliest place moves the points from the prediction."""
        return self.best.view.displacement(self.best.fit.error) / self.map.voxel_size

    @property
    def lead(self) -> float:
        """The log likelihood by which it fits better than any other place, however unexpected."""
        best, *others = self.distinct()
        return best.log_likelihood - max((each.log_likelihood for each in others), default=-np.inf)

    def slide(self) -> None:
        """Try the other places along the weakest direction, such as the next bay of an aisle."""
        best = self.best
        for start in slides(best.fit, np.inf):
            self.align_from(start, self.map.voxel_size, best.prediction, best.view)

    def search_for(self, surroundings: Array, middle: Array) -> None:
        """Try the places of the global search.

        It looks for (N, 3) points around the view, in the submap as seen from a 4x4 `middle`.
        """
        best = self.best
        cloud = self._submap.cloud(middle, best.view.settings)
        self.search([cloud], best.prediction, replace(best.view, points=surroundings))
