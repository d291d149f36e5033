"""Evaluation of a recording: run the pipeline over it, then compare with the truth."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, field

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.evaluation import metrics
from fracgm_ros.evaluation.clouds import read_clouds
from fracgm_ros.evaluation.frames import FrameTree, read_tf
from fracgm_ros.evaluation.ground_truth import GroundTruth
from fracgm_ros.evaluation.merged_map import MergedMap
from fracgm_ros.evaluation.runs import RUNS
from fracgm_ros.evaluation.scan_log import ScanLog
from fracgm_ros.evaluation.topics import Inputs
from fracgm_ros.geometry import Array
from fracgm_ros.io.recordings import DamagedError, Recording
from fracgm_ros.modes.settings import NodeSettings

# Distance that one radian of error counts for when frames for the truth are compared: the error
# that it causes at a usual range, in metres.
LEVER = 10.0


@dataclass
class Evaluation:
    """Everything that the result files are made from.

    Attributes:
        partial: why the run did not cover the whole recording; "" if it did.
        true_poses: (N, 4, 4) at the scans, in the truth's own world; NaN where unknown.
        truth_fault: why the ground truth could not be compared; "" if it could.
        notes: what the user should know to read the figures rightly.
    """

    recording: str
    inputs: Inputs
    settings: NodeSettings
    log: ScanLog
    partial: str = ""
    truth_name: str = ""
    true_poses: Array | None = None
    errors: metrics.Errors | None = None
    truth_fault: str = ""
    notes: list[str] = field(default_factory=list)


def run_pipeline(
    recording: Recording, inputs: Inputs, settings: NodeSettings, go_on: Callable[[int], bool]
) -> Evaluation:
    """Register every scan, or until ``go_on(scans so far)`` is false."""
    targets = inputs.target.count if inputs.target else 0
    log = ScanLog(inputs.mode, MergedMap(inputs.source.count + targets))
    evaluation = Evaluation(str(recording.path), inputs, settings, log)
    tree = read_tf(recording) if settings.base_frame else FrameTree({})
    run = RUNS[inputs.mode](settings, log, tree)
    with suppress(DamagedError), closing(read_clouds(recording, inputs)) as clouds:
        for cloud in clouds:
            if not go_on(len(log.scans)):
                evaluation.partial = f"interrupted after {len(log.scans)} scans"
                break
            run.add(cloud)
    evaluation.partial = "; ".join(filter(None, [evaluation.partial, *recording.damage]))
    evaluation.notes += _notes_on(log, recording)
    return evaluation


def compare(evaluation: Evaluation, truth: GroundTruth) -> None:
    """Add the errors against `truth` to an evaluation, or the reason that there are none."""
    log = evaluation.log
    estimates, segments = log.poses(), log.column("segment")
    evaluation.truth_name = truth.name
    if not metrics.known(estimates).any():
        return

    def errors_of(true_poses: Array) -> metrics.Errors:
        if log.mode == "sequential":
            return metrics.trajectory_errors(estimates, true_poses, segments)
        return metrics.pair_errors(estimates, true_poses)

    def misfit(true_poses: Array) -> float:
        errors = errors_of(true_poses)
        distance, angle = (errors.rpe if log.mode == "sequential" else errors.ape).T
        figures = metrics.statistics(distance + LEVER * np.radians(angle))
        return figures["mean"] if figures else math.inf

    try:
        true_poses = truth.poses(log, misfit)
    except InputError as error:
        evaluation.truth_fault = str(error)
        return
    evaluation.notes += truth.notes
    stamps = log.stamps()
    covered, stamped = int(metrics.known(true_poses).sum()), int(np.isfinite(stamps).sum())
    if covered < min(stamped, 2 if log.mode == "sequential" else 1):
        first, last = truth.span()
        evaluation.truth_fault = (
            f"the times of the ground truth {truth.name} ({first:.3f} to {last:.3f} s) do not "
            f"overlap the scans' header stamps ({np.nanmin(stamps):.3f} to "
            f"{np.nanmax(stamps):.3f} s)"
        )
        return
    if covered < stamped:
        evaluation.notes.append(
            f"The ground truth's times overlap only {covered} of {stamped} scans; "
            "the errors are of those."
        )
    evaluation.true_poses, evaluation.errors = true_poses, errors_of(true_poses)


def _notes_on(log: ScanLog, recording: Recording) -> list[str]:
    notes = []
    if recording.folder and recording.folder.stamps_assumed:
        notes.append("The folder has no times.txt: stamps come from the files' numbers and --rate.")
    if restarts := max((scan.segment for scan in log.scans), default=0):
        notes.append(
            f"The stamps jump back in time ({restarts} times); odometry starts again from the "
            "origin each time, and each stretch is compared with the truth on its own."
        )
    if log.mode == "sequential" and len(log.scans) == 1:
        notes.append("There is only one scan, so nothing was registered.")
    return notes
