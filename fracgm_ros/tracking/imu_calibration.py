"""A gyro's unit, mounting, clock offset and bias, fitted to the turns that the lidar has seen."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fracgm_ros.geometry import Array, log, rigid
from fracgm_ros.tracking.imu_stream import ImuStream

# Seconds: the clock offsets that are tried, a little past 0.2 s each way.
OFFSETS = np.linspace(-0.22, 0.22, 89)
# Radians in a unit of the gyro: rad/s and deg/s.
GYRO_UNITS = (1.0, math.pi / 180)
# The turns that are fitted, at most and at least; and the seconds that one may last.
MOST_TURNS, LEAST_TURNS, LONGEST_TURN = 150, 4, 1.0
# The most new turns between two fits; and the error of a mounting (rad) that calls for more fits.
FIT_INTERVAL, UNSETTLED = 50, 0.02
# Standard deviations: the least of a turn by the lidar (rad); and, before any data, of a gyro's
# bias (rad/s), of a change of the mounting (rad), and of one of the clock offset (s).
LIDAR_NOISE, BIAS, MOUNTING_CHANGE, OFFSET_CHANGE = 3e-4, 0.05, 0.3, 0.05
# A fit counts if it leaves less than this share of the squared turns unexplained.
UNEXPLAINED = 0.05
# Variances by which another mounting, or offset, must lower the cost. The lidar's errors are not
# independent, so this is twice the 99.9% point of three degrees of freedom.
SIGNIFICANT = 32.0
# Turns that err together, about; and the factor on its variance by which a fit is clearly worse.
CORRELATED, CLEARLY = 4.0, 10.0


@dataclass(frozen=True, eq=False)
class Calibration:
    """How an IMU's readings become the scan's motion.

    Attributes:
        gyro_unit: rad/s in one unit of the gyro.
        rotation: 3x3 ``R_scan_imu``.
        offset: seconds by which the IMU's stamps are ahead of the scans'.
        gyro_bias: (3,) rad/s in the scan's axes.
        covariance: 3x3 of a fitted `rotation`, about the scan's axes; 0 for one that was stated.
    """

    gyro_unit: float = 1.0
    rotation: Array = field(default_factory=lambda: np.eye(3))
    offset: float = 0.0
    gyro_bias: Array = field(default_factory=lambda: np.zeros(3))
    covariance: Array = field(default_factory=lambda: np.zeros((3, 3)))

    def angle_to(self, other: Calibration) -> float:
        """Return the radians between two mountings."""
        return math.hypot(*log(rigid(self.rotation.T @ other.rotation))[3:])

    def applied(
        self, rows: Array, start: float, force_unit: float | None, turned: Array | None
    ) -> Array:
        """Convert (N, 7) samples in place, as `Imu.readings` returns them."""
        rotation = self.rotation if turned is None else turned @ self.rotation
        rows[:, 0] -= start
        rows[:, 1:4] = rows[:, 1:4] @ (self.gyro_unit * rotation.T)
        rows[:, 4:] = rows[:, 4:] @ ((force_unit or math.nan) * rotation.T)
        return rows

    def describe(self, force_unit: float | None) -> str:
        """Return it in words. `force_unit` is that of `Imu`."""
        units = "rad/s" if self.gyro_unit == 1 else "deg/s"
        units += {None: " and no usable acceleration", 1.0: " and m/s^2"}.get(force_unit, " and g")
        vector = log(rigid(self.rotation))[3:]
        angle, axes = math.hypot(*vector), "in the scan's axes"
        if math.degrees(angle) >= 0.05:
            x, y, z = np.round(vector / angle, 2) + 0.0
            axes = f"with a rotation of {math.degrees(angle):.1f} deg about ({x:g}, {y:g}, {z:g})"
        return f"it gives {units}, {axes}, at a clock offset of {round(1e3 * self.offset)} ms"


class _Turn(NamedTuple):
    """The lidar's (3,) rotation vector over some `seconds`, and the gyro's (K, 6) `integrals`.

    For each offset, those are the integral of the rates, and the second-order (coning) term.
    """

    seconds: float
    rotation: Array
    integrals: Array


class Calibrator:
    """Collects the lidar's turns, and fits them: often at first, and ever more rarely."""

    def __init__(self, stream: ImuStream) -> None:
        self._stream, self._count, self._next_fit = stream, 0, LEAST_TURNS
        self._waiting: deque[tuple[float, float, Array]] = deque(maxlen=MOST_TURNS)
        self._turns: deque[_Turn] = deque(maxlen=MOST_TURNS)

    def add(self, start: float, end: float, rotation: Array) -> None:
        """Take the (3,) rotation vector between two stamps, in the scan's axes."""
        if self._waiting and start < self._waiting[-1][0]:
            self._waiting.clear()
        if 0 < end - start <= LONGEST_TURN:
            self._waiting.append((start, end, rotation))
        while self._waiting and self._waiting[0][1] + OFFSETS[-1] <= self._stream.newest:
            start, end, rotation = self._waiting.popleft()
            if self._stream.covering(start, end) is not None:
                rows = self._stream.around(start + OFFSETS[0], end + OFFSETS[-1])
                self._turns.append(_Turn(end - start, rotation, _integrals(rows, start, end)))
                self._count += 1

    def forget(self) -> None:
        """Drop the turns so far: their times have proved wrong."""
        self._waiting.clear()
        self._turns.clear()

    def refit(self, known: Calibration, is_urgent: bool) -> Calibration:
        """Return a better calibration if one is due, or else the `known` one."""
        if self._count < self._next_fit or len(self._turns) < LEAST_TURNS:
            return known
        is_urgent = is_urgent or known.covariance.trace() > UNSETTLED**2
        wait = min(self._count // 5, FIT_INTERVAL // 5) if is_urgent else self._count // 2
        self._next_fit = self._count + min(max(wait, 2), FIT_INTERVAL)
        seconds, lidar, integrals = (np.array(each) for each in zip(*self._turns, strict=True))
        return _fit(seconds, lidar, integrals, known)


def _integrals(rows: Array, start: float, end: float) -> Array:
    stamps, rates = rows[:, 0] - start, rows[:, 1:4]
    steps = (rates[1:] + rates[:-1]) / 2 * np.diff(stamps)[:, None]
    sums = np.zeros((len(rows), 6))
    np.cumsum(steps, axis=0, out=sums[1:, :3])
    np.cumsum(_cross(sums[:-1, :3], steps) / 2, axis=0, out=sums[1:, 3:])
    moments = np.concatenate([OFFSETS, OFFSETS + (end - start)])
    first, last = np.split(np.array([np.interp(moments, stamps, each) for each in sums.T]).T, 2)
    integrals: Array = last - first
    integrals[:, 3:] -= _cross(first[:, :3], integrals[:, :3]) / 2
    return integrals


def _cross(a: Array, b: Array) -> Array:
    product: Array = a[:, (1, 2, 0)] * b[:, (2, 0, 1)] - a[:, (2, 0, 1)] * b[:, (1, 2, 0)]
    return product


class _Problem:
    """Weighted least squares of ``lidar = R gyro - bias seconds``, with the bias eliminated."""

    def __init__(self, seconds: Array, lidar: Array, gyro: Array, weights: Array) -> None:
        """`gyro` is (N, K, 3): a turn for each of the `OFFSETS`."""
        self._seconds, self._lidar, self._gyro = seconds, lidar, gyro
        total = weights @ seconds**2 + (LIDAR_NOISE / BIAS) ** 2
        flat = gyro.reshape(len(gyro), -1)
        self._lidar_rate = weights * seconds @ lidar / total
        self._gyro_rate = np.einsum("n,nk->k", weights * seconds / total, flat).reshape(-1, 3)
        self.signal = float(weights @ (lidar**2).sum(axis=1) - total * (self._lidar_rate**2).sum())
        squares = np.einsum("n,nk,nk->k", weights, flat, flat).reshape(-1, 3)
        self._squares = self.signal + (squares - total * self._gyro_rate**2).sum(axis=1)
        products = np.einsum("ni,nk->ik", weights[:, None] * lidar, flat).reshape(3, -1, 3)
        mean = total * self._lidar_rate[:, None, None] * self._gyro_rate
        self._products = (products - mean).transpose(1, 0, 2)

    def rotations(self, known: Array, stiffness: float) -> Array:
        """Return the (K, 3, 3) best mountings. What the turns leave open stays as it is `known`."""
        u, _, vt = np.linalg.svd(self._products + stiffness / 2 * known)
        u[:, :, 2] *= np.sign(np.linalg.det(u @ vt))[:, None]
        best: Array = u @ vt
        return best

    def costs(self, rotations: Array) -> Array:
        """Return the (K,) sums of squares."""
        costs: Array = self._squares - 2 * (self._products * rotations).sum(axis=(1, 2))
        return costs

    def covariance(self, rotation: Array, k: int, variance: float) -> Array:
        """Return the 3x3 covariance of a best mounting, for the variance of one error."""
        scatter = self._products[k] @ rotation.T
        spread, axes = np.linalg.eigh(scatter.trace() * np.eye(3) - (scatter + scatter.T) / 2)
        information = np.maximum(spread, 0.0) / (CORRELATED * variance) + MOUNTING_CHANGE**-2
        covariance: Array = axes / information @ axes.T
        return covariance

    def bias(self, rotation: Array, k: int) -> Array:
        """Return the (3,) bias for a mounting and the number of an offset."""
        bias: Array = rotation @ self._gyro_rate[k] - self._lidar_rate
        return bias

    def weights(self, rotation: Array, k: int) -> Array:
        """Return each turn's Geman-McClure weight, at three times the median error."""
        drift = np.outer(self._seconds, self.bias(rotation, k))
        squares = ((self._gyro[:, k] @ rotation.T - drift - self._lidar) ** 2).sum(axis=1)
        # The lidar errs more in a fast turn, and only turns tell anything.
        scale = 9 * (np.median(squares) + LIDAR_NOISE**2) + 0.01 * (self._lidar**2).sum(axis=1)
        weights: Array = (1 + squares / scale) ** -2
        return weights


def _fit(seconds: Array, lidar: Array, integrals: Array, known: Calibration) -> Calibration:
    """Return the calibration that explains the turns, changed no more than they ask for."""
    now = int(np.abs(OFFSETS - known.offset).argmin())
    # The unit that gives the gyro's turns the size of the lidar's.
    ratio = _size(integrals[:, now, :3]) / _size(lidar)
    unit = min(GYRO_UNITS, key=lambda unit: abs(math.log(unit * ratio)))
    gyro, weights = unit * integrals[..., :3] + unit**2 * integrals[..., 3:], np.ones(len(lidar))
    variance = LIDAR_NOISE**2
    for _ in range(3):
        problem = _Problem(seconds, lidar, gyro, weights)
        rotations = problem.rotations(known.rotation, variance / MOUNTING_CHANGE**2)
        costs = problem.costs(rotations)
        best = int(costs.argmin())
        variance = max(costs[best] / max(3 * weights.sum() - 7, 1.0), LIDAR_NOISE**2)
        weights = problem.weights(rotations[best], best)
    if max(costs[best], SIGNIFICANT * variance) > UNEXPLAINED * problem.signal:
        return _with_bias(seconds, lidar, integrals[:, now], known)
    kept, covariance = (
        problem.costs(known.rotation[None]),
        problem.covariance(rotations[best], best, variance),
    )
    if not known.covariance.any() and kept.min() < costs[best] + SIGNIFICANT * variance:
        costs, rotations = kept, np.broadcast_to(known.rotation, rotations.shape)
        covariance = known.covariance
    elif unit == known.gyro_unit and 0 < CLEARLY * known.covariance.trace() < covariance.trace():
        return known  # The turns that told more have been forgotten.
    costs = costs + variance * ((OFFSETS - known.offset) / OFFSET_CHANGE) ** 2
    best, offset = int(costs.argmin()), known.offset
    if 0 < best < len(OFFSETS) - 1:
        before, at, after = costs[best - 1 : best + 2]
        spacing, curvature = OFFSETS[1] - OFFSETS[0], before + after - 2 * at + 1e-300
        lowest = OFFSETS[best] + spacing * (before - after) / (2 * curvature)
        rise = curvature / 2 * ((lowest - offset) / spacing) ** 2
        offset = float(lowest) if rise > SIGNIFICANT / 2 * variance else offset
    best = int(np.abs(OFFSETS - offset).argmin())
    return Calibration(
        unit, rotations[best].copy(), offset, problem.bias(rotations[best], best), covariance
    )


def _with_bias(seconds: Array, lidar: Array, integrals: Array, known: Calibration) -> Calibration:
    """Return the calibration with the median bias: all that a sensor at rest can show."""
    turns = known.gyro_unit * integrals[:, :3] @ known.rotation.T
    bias = np.median((turns - lidar) / seconds[:, None], axis=0)
    return replace(known, gyro_bias=bias) if np.abs(bias).max() < 3 * BIAS else known


def _size(turns: Array) -> float:
    """Return the size of (N, 3) turns. Their steady part may be a bias, and counts for a tenth."""
    return float(np.abs(turns - 0.9 * np.median(turns, axis=0)).sum()) + 1e-12
