"""What is known of one IMU. It outlives the tracks that use it."""

from __future__ import annotations

import logging
import math
from collections import Counter
from collections.abc import Callable

import numpy as np

from fracgm_ros.geometry import Array
from fracgm_ros.tracking.belief import ScanBelief
from fracgm_ros.tracking.imu_calibration import LEAST_TURNS, OFFSETS, Calibration, Calibrator
from fracgm_ros.tracking.imu_stream import LONGEST_GAP, LONGEST_PERIOD, MAX_LATENESS, ImuStream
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
# Scans for which a cause of no weight must hold before it is said. A calibration takes about 20.
PATIENCE = 30
# Radians by which a mounting must differ for a calibration to be a new one.
NEW_MOUNTING = 0.05
# Seconds by which a clock offset must.
NEW_OFFSET = 0.01
# Radians by which a stated mounting may change through rounding and play.
SAME_MOUNTING = 0.01
# Steps with weight, and without a new calibration, after which that is announced.
SETTLED_STEPS = 10
# The factor on the least variances with which a new calibration starts: twice their deviations.
FIRST_NOISE = 4.0

NO_SAMPLES = "no sample has come before a scan that was tracked"
NO_TURN = "the scans have shown no turn yet that could check the gyro"
_LOGGER = logging.getLogger("fracgm_ros")


class Imu:
    """An IMU's `stream` of samples, its `calibration`, and whether it agrees with the lidar.

    Attributes:
        is_trusted: whether the gyro has weight.
        why_unused: why it had none for the last scan, or did not cover that; else empty.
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
        self.latest: tuple[Sweep, ScanBelief] | None = None
        self._said: set[str] = set()
        self.is_trusted, self.revision, self._squares, self._settled = False, -1, np.zeros(7), 0
        self.reset()

    def reset(self) -> None:
        """Forget the samples and all that they have shown: the next are another IMU's."""
        self.stream, self.calibration = ImuStream(self.say_once), Calibration()
        self.calibrator, self._stated = Calibrator(self.stream), self.calibration
        self.force_unit: float | None = None
        self._announced: Calibration | None = None
        self._waited: Counter[str] = Counter()
        self._counted = object()  # The `latest` at which a cause was last counted.
        self._samples, self._misses, self.why_unused = 0, 0, NO_SAMPLES
        self._revise()

    def say_once(self, text: str, is_warning: bool = True) -> None:
        """Pass on a warning or a finding, unless it has been said."""
        if text not in self._said:
            self._said.add(text)
            (self.warn if is_warning else self.log)(text)

    def readings(self, start: float, end: float, turned: Array | None = None) -> Array | None:
        """Return the (N, 7) samples that cover two stamps of the scans' clock, or None.

        A row has the seconds after `start`, then rad/s and m/s^2 in the scan's axes, or in those
        that the 3x3 `turned` takes them to. Forces that are missing, or in no known unit, are NaN.
        It is for a track to call, since it also finds `why_unused`, and says that.
        """
        if not self.stream:
            return None
        start, end = start + self.calibration.offset, end + self.calibration.offset
        rows = self.stream.covering(start, end)
        if self.latest is not self._counted:  # A track asks several times for one scan.
            self._set_cause(self._why_uncovered(start, end) if rows is None else self._doubt(end))
        if rows is None:
            return None
        if self.force_unit is None:
            self.force_unit = _force_unit(rows[:, 4:])
        return self.calibration.applied(rows, start, self.force_unit, turned)

    def mount(self, rotation: Array) -> None:
        """Take the 3x3 ``R_scan_imu`` that the user states. The data may still overrule it."""
        stated = Calibration(rotation=rotation)
        if stated.angle_to(self._stated) > SAME_MOUNTING:
            self._stated, old = stated, self.calibration
            self.calibration = Calibration(old.gyro_unit, rotation, old.offset)
            self.calibrator.forget()
            self._revise()

    def judge(self, errors: Array, rival_errors: Array, turn: float, noise: float) -> None:
        """Take the squares of one step: the gyro's (3,) errors, constant velocity's, the turn that
        the gyro has measured, and the error that is no fault of either (all rad^2)."""
        self._squares = MEMORY * self._squares + np.r_[errors, rival_errors + noise, turn]
        own, rival, turned = self._squares[:3], self._squares[3:6], self._squares[6]
        if not self.is_trusted:
            agrees = (own < rival).all() and own.sum() < AGREEMENT * turned
            self.is_trusted = bool(agrees and turned > LEAST_TURN)
        elif (own > WORSE * rival).any():
            self.is_trusted, self._misses = False, LEAST_TURNS
            if self._announced is not None:
                self.say_once("the gyro has contradicted the lidar; it is unused until they agree")
        self._settled = (self._settled + 1) * self.is_trusted
        moves = max(turn, rival_errors.sum()) > noise  # At rest a miss is a bias.
        is_miss = bool(moves and errors.sum() > 4 * noise)
        self._misses = (self._misses + is_miss) * (not self.is_trusted)
        is_new = self._announced is None or _differ(self._announced, self.calibration)
        if is_new and self._settled >= SETTLED_STEPS:
            self._announced = self.calibration
            self.log(f"the IMU agrees with the lidar: {self.calibration.describe(self.force_unit)}")

    def calibrate(self, start: float, end: float, rotation: Array) -> None:
        """Take the lidar's (3,) rotation vector between two stamps, in the scan's axes."""
        self.calibrator.add(start, end, rotation)
        old = self.calibration
        new = self.calibration = self.calibrator.refit(old, is_urgent=not self.is_trusted)
        if _differ(old, new):
            self._revise()

    def _revise(self) -> None:
        self.is_trusted, self.revision = False, self.revision + 1
        self.noise, self._squares = NoiseLevel(FIRST_NOISE), np.zeros(7)
        self._settled = 0

    def _why_uncovered(self, start: float, end: float) -> str:
        stream, lag = self.stream, end - self.stream.newest
        if stream.period() >= LONGEST_PERIOD:
            return f"it is too slow: it needs more than {1 / LONGEST_PERIOD:.0f} Hz"
        if lag > OFFSETS[-1] and len(stream) != self._samples:
            return "its stamps are far behind the scans': on another clock, or very late"
        if lag > LONGEST_GAP:
            return "it is late or has stopped"
        if not len(rows := stream.around(start, start)):
            return "it gives no valid angular velocity"
        if rows[0, 0] > end:
            return "its stamps are far ahead of the scans': on another clock"
        return "it has gaps"

    def _doubt(self, end: float) -> str:
        if self.is_trusted or self._misses < LEAST_TURNS:
            return "" if self.is_trusted else NO_TURN
        advice = "it works, that its axes are right-handed, and that its clock is within 0.2 s"
        if self.stream.newest > end + MAX_LATENESS:
            advice = "it is not on another clock, since its stamps are far ahead of the scans'"
        return f"the gyro does not agree with the lidar; check that {advice}"

    def _set_cause(self, why: str) -> None:
        """Say a cause once: at once if it costs the IMU its weight, or else when it has lasted."""
        self.why_unused, self._counted, self._samples = why, self.latest, len(self.stream)
        self._waited[why] += 1
        if why and (self.is_trusted or self._waited[why] >= PATIENCE):
            self.say_once(f"the IMU is unused: {why}", is_warning=why != NO_TURN)


def _force_unit(forces: Array) -> float | None:
    share = math.hypot(*forces.mean(axis=0)) / GRAVITY
    for unit in 1.0, GRAVITY:
        if 1 / GRAVITY_FACTOR < unit * share < GRAVITY_FACTOR:
            return unit
    return None


def _differ(a: Calibration, b: Calibration) -> bool:
    return (
        a.gyro_unit != b.gyro_unit
        or a.angle_to(b) > NEW_MOUNTING
        or abs(a.offset - b.offset) > NEW_OFFSET
    )
