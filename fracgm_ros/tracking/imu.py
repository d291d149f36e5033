"""What is known of one IMU. It outlives the tracks that use it."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable

import numpy as np

from fracgm_ros.geometry import Array
from fracgm_ros.tracking.hypotheses import ScanBelief
from fracgm_ros.tracking.imu_calibration import Calibration, Calibrator
from fracgm_ros.tracking.imu_stream import ImuStream
from fracgm_ros.tracking.motion import NoiseLevel
from fracgm_ros.tracking.sweep import Sweep

# Standard gravity in m/s^2, and the factor by which motion may change a mean reading of it.
GRAVITY, GRAVITY_FACTOR = 9.80665, 2.0
# The weight that the squared errors of earlier steps keep with each new one.
MEMORY = 0.7
# A gyro gets weight once its squared errors are under this share of the squared turns, and those
# sum to more than the second number (rad^2): half a degree.
AGREEMENT, LEAST_TURN = 0.04, 0.009**2
# A sensor loses its weight when its squared errors are this many times those of constant velocity.
WORSE = 2.0
# Further steps in which a gyro must agree, for each time that it has lost its weight; and the most.
PROBATION, LONGEST_PROBATION = 3, 30
# Steps with a clear error, and no agreement between them, after which the user is told. A
# calibration takes about 20.
PATIENCE = 60
# A calibration is a new one if it differs by more: mounting (rad), offset (s), bias (rad/s).
NEW_MOUNTING, NEW_OFFSET, NEW_BIAS = 0.05, 0.01, 0.01
# Radians by which a stated mounting may change through rounding and play.
SAME_MOUNTING = 0.01
# Steps with weight, and without a new calibration, after which that is announced.
SETTLED_STEPS = 10

_LOGGER = logging.getLogger("fracgm_ros")


class Imu:
    """An IMU's `stream` of samples, its `calibration`, and whether it agrees with the lidar.

    Attributes:
        is_trusted: whether the gyro has weight.
        force_unit: m/s^2 in one unit of the accelerometer; None until it has shown gravity.
        revision: counts the calibrations that void what a track has estimated with the last.
        latest: the last sweep that a track has taken, and the belief at it.
        noise: how far its predictions have erred.
        log, warn: are told each finding and each kind of fault once; by default, Python's logger
            ``fracgm_ros``.
    """

    def __init__(self) -> None:
        self.log: Callable[[str], object] = _LOGGER.info
        self.warn: Callable[[str], object] = _LOGGER.warning
        self.stream, self.calibration = ImuStream(self.warn_once), Calibration()
        self.calibrator, self.noise = Calibrator(self.stream), NoiseLevel(4.0)
        self._stated = self.calibration
        self.force_unit: float | None = None
        self.is_trusted, self.revision, self._agreed, self._failures = False, 0, 0, 0
        self.latest: tuple[Sweep, ScanBelief] | None = None
        self._said: set[str] = set()
        self._announced: Calibration | None = None
        self._squares, self._unexplained, self._settled = np.zeros(3), 0, 0

    def warn_once(self, warning: str) -> None:
        """Pass on a warning unless it has been given."""
        if warning not in self._said:
            self._said.add(warning)
            self.warn(warning)

    def readings(self, start: float, end: float, turned: Array | None = None) -> Array | None:
        """Return the (N, 7) samples that cover two stamps of the scans' clock, or None.

        A row has the seconds after `start`, then rad/s and m/s^2 in the scan's axes, or in those
        that the 3x3 `turned` takes them to. Forces that are missing, or in no known unit, are NaN.
        """
        known = self.calibration
        rows = self.stream.covering(start + known.offset, end + known.offset)
        if rows is None:
            return None
        if self.force_unit is None:
            self._find_force_unit(rows[:, 4:])
        return known.applied(rows, start + known.offset, self.force_unit, turned)

    def mount(self, rotation: Array) -> None:
        """Take the 3x3 ``R_scan_imu`` that the user states. The data may still overrule it."""
        stated = Calibration(rotation=rotation)
        if stated.angle_to(self._stated) > SAME_MOUNTING:
            self._stated, self.is_trusted = stated, False
            self.calibration = Calibration(
                self.calibration.gyro_unit, rotation, self.calibration.offset
            )
            self.calibrator.forget()
            self._revise()

    def judge(self, error: float, rival_error: float, turn: float, noise: float) -> None:
        """Take the squares of one step: the gyro's error, constant velocity's, the turn that the
        gyro has measured, and the error that is no fault of either (all rad^2)."""
        self._squares = MEMORY * self._squares + (error, rival_error + noise, turn)
        own, rival, turned = self._squares.tolist()
        if not self.is_trusted:
            agrees = own < min(AGREEMENT * turned, rival) and turned > LEAST_TURN
            self._agreed = (self._agreed + 1) * agrees
            self.is_trusted = self._agreed > min(PROBATION * self._failures, LONGEST_PROBATION)
        elif own > WORSE * rival:
            self.is_trusted, self._agreed, self._failures = False, 0, self._failures + 1
            if self._announced is not None:
                self.warn_once("the gyro has contradicted the lidar; it is unused until they agree")
        self._settled = (self._settled + 1) * self.is_trusted
        self._unexplained = (self._unexplained + (error > 4 * noise)) * (not self.is_trusted)
        if self._unexplained > PATIENCE:
            self.warn_once(
                "the gyro does not agree with the lidar, and is unused until it does; check that "
                "it works, that its axes are right-handed, and that its clock is within 0.2 s"
            )
        is_settled = self._settled >= SETTLED_STEPS
        if is_settled and (
            self._announced is None or _differ(self._announced, self.calibration, 3.0)
        ):
            self._announced = self.calibration
            self.log(f"the IMU agrees with the lidar: {self.calibration.describe(self.force_unit)}")

    def calibrate(self, start: float, end: float, rotation: Array) -> None:
        """Take the lidar's (3,) rotation vector between two stamps, in the scan's axes."""
        self.calibrator.add(start, end, rotation)
        old = self.calibration
        new = self.calibration = self.calibrator.refit(old, is_urgent=not self.is_trusted)
        if new is old:
            return
        has_new_bias = np.abs(new.gyro_bias - old.gyro_bias).max() > NEW_BIAS
        if _differ(old, new, 1.0) or (has_new_bias and not self.is_trusted):
            self.is_trusted, self._agreed = False, 0
            self._revise()

    def _revise(self) -> None:
        self.revision, self.noise, self._settled = self.revision + 1, NoiseLevel(4.0), 0
        self._squares[:] = 0.0

    def _find_force_unit(self, forces: Array) -> None:
        length = math.hypot(*forces.mean(axis=0))
        for unit in 1.0, GRAVITY:
            if 1 / GRAVITY_FACTOR < unit * length / GRAVITY < GRAVITY_FACTOR:
                self.force_unit = unit


def _differ(a: Calibration, b: Calibration, margin: float) -> bool:
    return (
        a.gyro_unit != b.gyro_unit
        or a.angle_to(b) > margin * NEW_MOUNTING
        or abs(a.offset - b.offset) > margin * NEW_OFFSET
    )
