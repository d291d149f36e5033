"""What the user should know to read the figures of an evaluation rightly."""

from __future__ import annotations

import numpy as np

from fracgm_ros.evaluation.metrics import Errors, known, statistics
from fracgm_ros.evaluation.scan_log import ScanLog
from fracgm_ros.geometry import Array
from fracgm_ros.io.recordings import Recording, Topic
from fracgm_ros.tracking.imu import NO_SAMPLES

# Seconds between scans. Past this, a folder's times more likely count milliseconds.
LONGEST_PERIOD = 20.0
# Positions that span this many times less than the estimate may be degrees. Drift is far less.
OTHER_UNIT_FACTOR = 10.0


def how_often(count: int) -> str:
    """Return "never", "once", "twice" or "3 times"."""
    return ("never", "once", "twice")[count] if count < 3 else f"{count} times"


def notes_on_run(log: ScanLog, recording: Recording, imu: Topic | None) -> list[str]:
    """Return the notes on a recording and its track. `imu` is the topic that was used."""
    notes, folder = [], recording.folder
    stamps = log.stamps()[np.isfinite(log.stamps())]
    period = np.median(np.diff(stamps)) if len(stamps) > 2 else 0.0
    if folder and folder.stamps_assumed:
        notes.append("The folder has no times.txt: stamps come from the files' numbers and --rate.")
    elif folder and period > LONGEST_PERIOD:
        notes.append(
            f"The scans are {period:.0f} s apart. If times.txt counts milliseconds, give it the "
            "header 'time_ms'."
        )
    restarts = max((scan.segment for scan in log.scans), default=0)
    if restarts and log.mode == "sequential":
        notes.append(
            f"The stamps jump back in time ({how_often(restarts)}); odometry starts again from the "
            "origin each time, and each stretch is compared with the truth on its own."
        )
    if log.mode == "sequential" and len(log.scans) == 1:
        notes.append("There is only one scan, so nothing was registered.")
    if log.mode in ("sequential", "localize", "map"):
        notes += _notes_on_imu(recording, imu, log)
    elif imu:
        notes.append(f"The IMU on {imu.name} is not used: mode {log.mode} has no track.")
    return notes


def _notes_on_imu(recording: Recording, imu: Topic | None, log: ScanLog) -> list[str]:
    if imu:
        name = "in imu.csv" if recording.folder else f"on {imu.name}"
        why = max(log.imu_unused, key=log.imu_unused.__getitem__, default=NO_SAMPLES)
        outcome = f"The IMU got no weight: {why}."
        if log.imu_found:
            outcome = f"It agrees with the lidar: {log.imu_found}."
        return [f"The IMU {name} is used; --imu-topic '' leaves it out.", outcome]
    if recording.folder and recording.folder.imu_fault:
        return [f"The IMU is left out: {recording.folder.imu_fault}"]
    names = " or ".join(topic.name for topic in recording.imu_topics())
    return [f"No IMU is used; --imu-topic takes {names}."] if names else []


def notes_on_errors(errors: Errors, estimates: Array, truth: Array) -> list[str]:
    """Return the notes on how (N, 4, 4) estimates were compared with the truth."""
    notes = []
    if not errors.has_orientation:
        notes.append(
            "The ground truth has positions only, and no orientation. The APE is given; the RPE, "
            "the APE from the origin, angles and odometry's success rate are left out."
        )
    rows = known(estimates) & known(truth)
    if rows.any():
        ours, theirs = (np.ptp(p[rows, :2, 3], axis=0).max() for p in (estimates, truth))
        if 0 < OTHER_UNIT_FACTOR * theirs < ours and not errors.has_orientation:
            notes.append(
                f"The ground truth spans {theirs:.3g}, and the estimate {ours:.3g} m. If it is in "
                "degrees, give it the header 'stamp latitude longitude altitude'."
            )
    if errors.T_map_world is not None and not np.array_equal(errors.T_map_world, np.eye(4)):
        note = (
            "The ground truth was moved onto the estimate, so the APE and the success rate hide "
            "any offset that all poses share."
        )
        if errors.ape_unaligned is not None and (found := statistics(errors.ape_unaligned[:, 0])):
            note += f" If the truth is in the map's frame, the error is {found['rmse']:.3f} m."
        notes.append(note)
    return notes
