"""A gyro's unit, mounting, clock offset and bias, fitted to the turns that the lidar has seen."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, field, replace

import numpy as np

from fracgm_ros.geometry import Array, log, rigid
from fracgm_ros.tracking.imu_stream import ImuStream

# Seconds: the clock offsets that are tried, a little past 0.2 s each way.
OFFSETS = np.linspace(-0.22, 0.22, 89)
# Radians in a unit of the gyro: rad/s and deg/s.
GYRO_UNITS = (1.0, math.pi / 180)
# The most turns that are fitted: 15 s at 10 Hz.
MOST_TURNS = 150
# The fewest: their 12 numbers exceed the 7 that are fitted.
LEAST_TURNS = 4
# The most new turns between two fits: a third of those that are kept.
FIT_INTERVAL = 50
# Radians: the least standard deviation of a turn by the lidar, as on simulated scans.
LIDAR_NOISE = 3e-4
# rad/s: that of a gyro's bias before any data. A consumer's gyro is within 3 deg/s.
BIAS = 0.05
# Radians: that of a change of the mounting before any data. It only holds what no turn shows.
MOUNTING_CHANGE = 0.3
# A fit counts if it leaves less than this share of the squared turns unexplained.
UNEXPLAINED = 0.05
# Variances by which another mounting, or offset, must lower the cost. The lidar's errors are not
# independent, so this is twice the 99.9% point of three degrees of freedom.
SIGNIFICANT = 32.0
# Successive turns that err together, about: they are measured against the same map.
CORRELATED = 4.0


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
        if round(math.degrees(angle), 1):
            x, y, z = np.round(vector / angle, 2) + 0.0
            axes = f"with a rotation of {math.degrees(angle):.1f} deg about ({x:g}, {y:g}, {z:g})"
        return f"it gives {units}, {axes}, at a clock offset of {round(1e3 * self.offset)} ms"


class Calibrator:
    """Collects the lidar's turns, and fits them: often at first, and ever more rarely."""

    def __init__(self, stream: ImuStream) -> None:
        self._stream, self._count, self._next_fit = stream, 0, LEAST_TURNS
        self._waiting: deque[tuple[float, float, Array]] = deque(maxlen=MOST_TURNS)
        self._turns: deque[tuple[float, Array, Array]] = deque(maxlen=MOST_TURNS)

    def add(self, start: float, end: float, rotation: Array) -> None:
        """Take the (3,) rotation vector between two stamps, in the scan's axes."""
        if self._waiting and start < self._waiting[-1][0]:
            self._waiting.clear()
        if end > start:
            self._waiting.append((start, end, rotation))
        while self._waiting and self._waiting[0][1] + OFFSETS[-1] <= self._stream.newest:
            start, end, rotation = self._waiting.popleft()
            if self._stream.covering(start, end) is not None:
                rows = self._stream.around(start + OFFSETS[0], end + OFFSETS[-1])
                self._turns.append((end - start, rotation, _integrals(rows, start, end)))
                self._count += 1

    def forget(self) -> None:
        """Drop the turns so far: their times have proved wrong."""
        self._waiting.clear()
        self._turns.clear()

    def refit(self, known: Calibration, is_urgent: bool) -> Calibration:
        """Return a better calibration if one is due, or else the `known` one."""
        # What works is not overruled by the first few turns, whose sweeps were still bent.
        if self._count < self._next_fit or len(self._turns) < LEAST_TURNS * (1 if is_urgent else 3):
            return known
        wait = min(self._count // 5, FIT_INTERVAL // 5) if is_urgent else self._count // 2
        self._next_fit = self._count + min(max(wait, 2), FIT_INTERVAL)
        seconds, lidar, integrals = (np.array(each) for each in zip(*self._turns, strict=True))
        return _fit(seconds, lidar, integrals.swapaxes(0, 1), known)


def _integrals(rows: Array, start: float, end: float) -> Array:
    """Return (K, 6): for each offset, the rates' integral and its second-order (coning) term."""
    stamps, rates = rows[:, 0] - start, rows[:, 1:4]
    steps = (rates[1:] + rates[:-1]) / 2 * np.diff(stamps)[:, None]
    sums = np.zeros((len(rows), 6))
    np.cumsum(steps, axis=0, out=sums[1:, :3])
    np.cumsum(np.cross(sums[:-1, :3], steps) / 2, axis=0, out=sums[1:, 3:])
    moments = np.concatenate([OFFSETS, OFFSETS + (end - start)])
    first, last = np.split(np.array([np.interp(moments, stamps, each) for each in sums.T]).T, 2)
    integrals: Array = last - first
    integrals[:, 3:] -= np.cross(first[:, :3], integrals[:, :3]) / 2
    return integrals


def _fit(seconds: Array, lidar: Array, integrals: Array, known: Calibration) -> Calibration:
    """Return the calibration that explains the turns, changed no more than they ask for.

    For each offset, this is weighted least squares of ``lidar = R gyro - bias seconds``. The
    `lidar`'s turns are (N, 3), and the gyro's `integrals` (K, N, 6).
    """
    now = int(np.abs(OFFSETS - known.offset).argmin())
    # The unit that gives the gyro's turns the size of the lidar's.
    ratio = _size(integrals[now, :, :3]) / _size(lidar)
    unit = min(GYRO_UNITS, key=lambda unit: abs(math.log(unit * ratio)))
    gyro = unit * integrals[..., :3] + unit**2 * integrals[..., 3:]
    # That the bias is small counts as one more turn, in which neither has moved.
    spans = np.append(seconds, LIDAR_NOISE / BIAS)
    lidar, gyro = (np.insert(each, len(seconds), 0.0, axis=-2) for each in (lidar, gyro))
    robust, variance = np.ones(len(seconds)), LIDAR_NOISE**2
    for _ in range(3):
        # Without their mean rates, both are free of the bias.
        weights = np.append(robust, 1.0)
        mean = weights * spans / (weights @ spans**2)
        seen, felt = (x - spans[:, None] * (mean @ x)[..., None, :] for x in (lidar, gyro))
        products = weights * seen.T @ felt
        # What the turns leave open stays as it is known.
        u, _, vt = np.linalg.svd(products + variance / (2 * MOUNTING_CHANGE**2) * known.rotation)
        u[:, :, 2] *= np.sign(np.linalg.det(u @ vt))[:, None]
        rotations = u @ vt
        squares = ((felt @ rotations.swapaxes(1, 2) - seen) ** 2).sum(axis=2)
        best = int((costs := squares @ weights).argmin())
        variance = max(costs[best] / max(3 * weights.sum() - 7, 1.0), LIDAR_NOISE**2)
        # Geman-McClure, at three times the median error. The lidar errs more in a fast turn.
        scale = 9 * (np.median(squares[best]) + LIDAR_NOISE**2) + 0.01 * (lidar**2).sum(axis=1)
        robust = (1 + squares[best] / scale)[:-1] ** -2
    if max(costs[best], SIGNIFICANT * variance) > UNEXPLAINED * (weights @ seen**2).sum():
        # The median bias is all that a sensor at rest can show.
        turns = known.gyro_unit * integrals[now, :, :3] @ known.rotation.T
        bias = np.median((turns - lidar[:-1]) / seconds[:, None], axis=0)
        return replace(known, gyro_bias=bias) if np.abs(bias).max() < 3 * BIAS else known
    covariance = _covariance(products[best] @ rotations[best].T, variance)
    kept = ((felt @ known.rotation.T - seen) ** 2).sum(axis=2) @ weights
    if not known.covariance.any() and kept.min() < costs[best] + SIGNIFICANT * variance:
        costs, rotations[:], covariance = kept, known.rotation, known.covariance
    offset = _offset(costs / variance, known.offset)
    best = int(np.abs(OFFSETS - offset).argmin())
    bias = rotations[best] @ (mean @ gyro[best]) - mean @ lidar
    return Calibration(unit, rotations[best].copy(), offset, bias, covariance)


def _covariance(scatter: Array, variance: float) -> Array:
    """Return a mounting's 3x3 covariance, from the scatter of the turns and a turn's variance."""
    spread, axes = np.linalg.eigh(scatter.trace() * np.eye(3) - (scatter + scatter.T) / 2)
    information = np.maximum(spread, 0.0) / (CORRELATED * variance) + MOUNTING_CHANGE**-2
    covariance: Array = axes / information @ axes.T
    return covariance


def _offset(costs: Array, known: float) -> float:
    """Return the offset of the least of (K,) costs, in variances, if it beats the `known` one."""
    best = int(costs.argmin())
    if not 0 < best < len(OFFSETS) - 1:
        return known
    before, at, after = costs[best - 1 : best + 2]
    spacing, curvature = OFFSETS[1] - OFFSETS[0], before + after - 2 * at + 1e-300
    lowest = OFFSETS[best] + spacing * (before - after) / (2 * curvature)
    return float(lowest) if curvature * ((lowest - known) / spacing) ** 2 > SIGNIFICANT else known


def _size(turns: Array) -> float:
    """Return the size of (N, 3) turns without their steady part, which may be a bias."""
    return float(np.abs(turns - np.median(turns, axis=0)).sum()) + 1e-12
