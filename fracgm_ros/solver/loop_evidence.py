"""How well each loop agrees with the rest of a pose graph, and how often a false one would.

Covariances come from simulation: a few draws of noise on the edges, through one factorisation.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from fracgm_ros.geometry import Array
from fracgm_ros.solver import pose_groups as se
from fracgm_ros.solver.graph_estimator import Edges, GraphEstimator

# Draws of noise. A standard deviation is then known to about an eighth.
DRAWS = 32
# Loops are of one run if they are chained by steps of at most this many poses at both ends.
RUN_GAP = 10
# The least share of an edge's variance that is left in its residual. A bridge leaves none.
MIN_REDUNDANCY = 1e-9
# A squared distance that counts as an exact fit.
MIN_DISTANCE = 1e-12
# False loops that give their density near zero, to a third; and true ones that show a tail.
NEAREST_FALSE, MIN_TAIL = 10, 4
# The count of false loops grows with this power of the squared distance: as a volume in x, y and
# heading. In 3D too, since most paths keep near a surface.
FALSE_GROWTH = 1.5
# The count of true loops beyond a squared distance falls at least with this power of it, or its
# variance would be infinite. A tail that looks heavier holds false loops.
MIN_DECAY = 2.0


class LoopAgreement(NamedTuple):
    """Of each loop or run, with the graph without it."""

    distance: Array  # squared Mahalanobis distance of its error
    covariance: Array  # (E, d, d) of that error: the measurement's and the graph's

    def chance(self, spread: Array) -> Array:
        """Return the probability that a false loop comes as near, if its error has this variance.

        That is the volume of the ellipsoid through the error times the normal density at zero,
        in a form that tends to 1 as the ellipsoid outgrows the (E, d) `spread`.
        """
        size = spread.shape[1]
        per_volume = 2 * math.gamma(size / 2 + 1) ** (2 / size)
        distance = np.maximum(self.distance, MIN_DISTANCE)
        ellipsoid = self.covariance * (distance / per_volume)[:, None, None]
        both = ellipsoid + spread[:, :, None] * np.eye(size)
        logs = np.linalg.slogdet(ellipsoid)[1] - np.linalg.slogdet(both)[1]
        # A fit far closer than the stated noise counts in three dimensions only: see FALSE_GROWTH.
        closeness = np.log(np.maximum(size / distance, 1.0))
        logs = np.minimum(
            logs / 2 + (size / 2 - FALSE_GROWTH) * closeness, logs * FALSE_GROWTH / size
        )
        chance: Array = np.exp(logs)
        return chance


class LoopEvidence:
    """Tests of loops against the graph that an estimator has solved."""

    def __init__(self, estimator: GraphEstimator, noise: Array) -> None:
        """Take (E, d, DRAWS) standard normal numbers."""
        self._estimator = estimator
        # The real residuals go first. One more linear step removes what the solver left in them.
        real = np.sqrt(estimator.weights)[:, None] * estimator.edges.whiten(estimator.errors)
        self._moves, self._residuals = estimator.simulate(np.dstack([real, noise]))

    def of_candidates(self, edges: Edges, errors: Array) -> LoopAgreement:
        """Return the agreement of edges that are not in the graph, and have these errors."""
        jacobian = edges.jacobian(self._estimator.poses, errors, np.ones(len(errors)))
        step, draws = np.split((jacobian @ self._moves).reshape(*errors.shape, -1), [1], axis=2)
        covariance = np.eye(errors.shape[1]) + draws @ draws.swapaxes(1, 2) / DRAWS
        residuals, unwhiten = edges.whiten(errors) + step[:, :, 0], np.linalg.inv(edges.roots)
        solved = np.linalg.solve(covariance, residuals[:, :, None])[:, :, 0]
        distance = np.einsum("ei,ei->e", residuals, solved)
        return LoopAgreement(distance, unwhiten @ covariance @ unwhiten.swapaxes(1, 2))

    def of_members(self, members: Array, groups: Array) -> LoopAgreement:
        """Return the agreement of groups of the graph's edges, numbered from 0, with the others.

        This is the score test for one offset that all measurements of a group share.
        """
        estimator = self._estimator
        edges, size = estimator.edges.take(members), estimator.errors.shape[1]
        _, firsts = np.unique(groups, return_index=True)
        anchors = edges.ends.max(axis=1)[firsts][groups]
        to_edge = se.inverse(estimator.poses[edges.ends[:, 1]]) @ estimator.poses[anchors]
        scales = np.sqrt(estimator.weights[members])
        signs = np.sign(edges.ends[:, 1] - edges.ends[:, 0])
        effect = (signs * scales)[:, None, None] * edges.roots @ se.adjoint(to_edge)
        columns = np.dstack([self._residuals[members], effect])
        summing = sparse.csr_matrix((np.ones(len(groups)), (groups, np.arange(len(groups)))))
        sums = summing @ (effect.swapaxes(1, 2) @ columns).reshape(len(groups), -1)
        score, draws, full = np.split(sums.reshape(len(firsts), size, -1), [1, 1 + DRAWS], axis=2)
        covariance = np.linalg.inv(draws @ draws.swapaxes(1, 2) / DRAWS + MIN_REDUNDANCY * full)
        return LoopAgreement((score.swapaxes(1, 2) @ covariance @ score)[:, 0, 0], covariance)


def runs_of(ends: Array) -> Array:
    """Return a number from 0 for each loop, shared by those that join the same two stretches."""
    places = np.sort(ends, axis=1)
    pairs = cKDTree(places).query_pairs(RUN_GAP, np.inf, output_type="ndarray")
    links = sparse.csr_matrix((np.ones(len(pairs), bool), pairs.T), (len(ends), len(ends)))
    runs: Array = connected_components(links, directed=False)[1]
    return runs


def share_by_chance(chances: Array, kinds: Array, counted: Array) -> Array:
    """Return each chance over the number of `counted` ones of its kind in the decade below it.

    Times the number of false loops of that kind, this is the local false discovery rate.
    """
    shares = np.empty(len(chances))
    for kind in np.unique(kinds):
        own, peers = chances[kinds == kind], np.sort(chances[counted & (kinds == kind)])
        found = np.searchsorted(peers, own, "right") - np.searchsorted(peers, own / 10)
        shares[kinds == kind] = own / np.maximum(found, 1)
    return shares


class Tail(NamedTuple):
    """The odds that a loop is false, from its squared distance m alone: a power of m.

    Information is often stated far too low, so that the chi-square bound lets false loops in. The
    accepted loops show the real noise, and the rejected ones how dense false loops are.
    """

    start: float = np.inf  # the distance up to which every loop is typical
    log_odds: float = 0.0  # at the start
    exponent: float = 0.0

    @classmethod
    def fit(cls, accepted: Array, false: Array, bound: float) -> Tail:
        """Fit a power law to the top tenth of the accepted distances, by Hill's estimator.

        The `false` distances are over the `bound`, one for each run.
        """
        top, nearest = (
            np.sort(np.maximum(accepted, MIN_DISTANCE))[-1 - len(accepted) // 10 :],
            np.sort(false)[:NEAREST_FALSE],
        )
        if len(top) < MIN_TAIL or len(nearest) < 2 or not top[-1] > top[0]:
            return cls()
        decay = max(1 / np.mean(np.log(top[1:] / top[0])), MIN_DECAY)
        shell = nearest[-1] ** FALSE_GROWTH - bound**FALSE_GROWTH
        false_count = (len(nearest) - 1) * top[0] ** FALSE_GROWTH / shell
        odds = FALSE_GROWTH * false_count / (decay * len(top))
        return cls(top[0], np.log(odds), FALSE_GROWTH + decay)

    def odds(self, distances: Array) -> Array:
        """Return the density of false loops over that of true ones, at these distances."""
        logs = self.log_odds + self.exponent * np.log(np.maximum(distances / self.start, 1.0))
        return np.where(distances > self.start, np.exp(np.minimum(logs, 100.0)), 0.0)
