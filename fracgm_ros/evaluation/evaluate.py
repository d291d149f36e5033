"""Evaluation of a recording: run the pipeline over it, then compare with the truth."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.evaluation import metrics
from fracgm_ros.evaluation.frames import PoseTopics, add_message, tf_topics
from fracgm_ros.evaluation.ground_truth import GroundTruth, TruthReader
from fracgm_ros.evaluation.merged_map import MergedMap
from fracgm_ros.evaluation.notes import notes_on_errors, notes_on_run
from fracgm_ros.evaluation.runs import Run
from fracgm_ros.evaluation.saved_map import SavedMap
from fracgm_ros.evaluation.scan_log import ScanLog
from fracgm_ros.evaluation.topics import Inputs, choose_inputs, cloud_topics, imu_topic
from fracgm_ros.geometry import Array
from fracgm_ros.io.files import errors_about
from fracgm_ros.io.laser_scan import LASER_TYPE
from fracgm_ros.io.recordings import DamagedError, Recording, Topic, open_recording
from fracgm_ros.io.recordings.recording import DEFAULT_RATE
from fracgm_ros.modes.frame_tree import FrameTree
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.modes.warmup import warm_up

# Metres that a radian of error counts for when frames for the truth are compared: a usual range.
LEVER = 10.0


@dataclass
class Evaluation:
    """Everything that the result files are made from.

    Attributes:
        partial: why the run did not cover the whole recording; "" if it did.
        is_interrupted: whether it was told to stop.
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
    is_interrupted: bool = False


@dataclass(frozen=True)
class EvaluationOptions:
    """What to evaluate in a recording, and how. None leaves a choice to the recording.

    Attributes:
        settings: the node's parameters; `mode` replaces theirs.
        mode_is_default: `mode` only repeats the node's default, so a recording with a single
            cloud topic overrules it.
        rate: scans a second in a folder without times.
        ground_truth: a topic or a file.
        ground_truth_frame: the frame whose poses that holds; "" to find out.
        imu_topic: None for the only one, or else /imu; "" for none.
        saves_map: whether to merge the scans into a map to save.
    """

    settings: NodeSettings = field(default_factory=NodeSettings)
    mode: str | None = None
    mode_is_default: bool = False
    topic: str | None = None
    target_topic: str | None = None
    rate: float = DEFAULT_RATE
    ground_truth: str | None = None
    ground_truth_frame: str = ""
    imu_topic: str | None = None
    bin_layout: str | None = None
    saves_map: bool = False

    def mode_for(self, recording: Recording) -> str | None:
        """Return the mode that the user has asked for, if any."""
        is_open = self.mode is None or self.mode_is_default
        if is_open and self.settings.map:
            return "localize"
        return None if is_open and len(cloud_topics(recording)) == 1 else self.mode


# Is told the scans done so far, and their total; returns whether to go on. Before the kernels
# are loaded it is called once with None for the former.
Progress = Callable[[int | None, int], bool]


def evaluate_recording(
    path: str | Path,
    options: EvaluationOptions,
    progress: Progress = lambda *_: True,
    threads: int = 0,
) -> Evaluation:
    """Register every scan of a recording, and compare with the truth. Raises InputError.

    `threads` serves where the settings leave their number open; it changes no result.
    """
    with open_recording(path, options.rate, options.bin_layout) as recording:
        with errors_about(recording.path):
            mode = options.mode_for(recording)
            inputs = choose_inputs(recording, mode, options.topic, options.target_topic)
            imu = imu_topic(recording, options.imu_topic)
        settings = options.settings.updated(mode=inputs.mode)
        if inputs.mode == "localize" and not (settings.map or inputs.target):
            raise InputError("mode localize needs --map, or a --target-topic that holds the map")
        name, body = options.ground_truth, options.ground_truth_frame
        truth = TruthReader(name, body, recording, inputs.source) if name else None
        progress(None, inputs.source.count)
        count = inputs.source.count + (inputs.target.count if inputs.target else 0)
        log = ScanLog("sequential" if inputs.mode == "map" else inputs.mode, MergedMap(count))
        if options.saves_map:
            log.saved_map = SavedMap(settings.map_resolution, settings)
        evaluation = Evaluation(str(recording.path), inputs, settings, log)
        own = settings.updated(threads=settings.threads or threads)
        run = Run(
            own, log, lambda: PoseTopics(recording, tf_topics(recording)).read(recording).tf()
        )
        warm_up(own)  # Or the first scans' times would include it.
        _read_once(recording, evaluation, run, imu, truth.topics.trees if truth else {}, progress)
    if truth:
        compare(evaluation, truth.finish())
    return evaluation


def _read_once(
    recording: Recording,
    evaluation: Evaluation,
    run: Run,
    imu: Topic | None,
    truth: dict[str, FrameTree],
    progress: Progress,
) -> None:
    """Give each message to the run, to the `truth`'s tree for its topic, or to both."""
    inputs, settings, log = evaluation.inputs, evaluation.settings, evaluation.log
    clouds = [topic.name for topic in (inputs.source, inputs.target) if topic]
    is_2d = inputs.source.type == LASER_TYPE
    needs_tf = settings.base_frame or settings.prior_frame or imu or is_2d or inputs.mode == "map"
    tf = tf_topics(recording) if needs_tf else []
    with suppress(DamagedError):
        for record in recording.records({*clouds, *tf, *truth, *([imu.name] if imu else [])}):
            if record.topic in clouds:
                if not progress(len(log.scans), inputs.source.count):
                    evaluation.partial = f"interrupted after {len(log.scans)} scans"
                    evaluation.is_interrupted = True
                    break
                run.add(record, is_target=record.topic != inputs.source.name)
                continue
            try:
                message = record.decode()
            except InputError:
                continue
            if record.topic in truth:
                add_message(truth[record.topic], record.topic, message)
            if record.topic in tf:
                run.add_tf(record.topic, message)
            elif imu and record.topic == imu.name:
                run.add_imu(message)
    run.finish()
    progress(len(log.scans), inputs.source.count)
    evaluation.partial = "; ".join(filter(None, [evaluation.partial, *recording.damage]))
    evaluation.notes += [*notes_on_run(log, recording, imu), *run.notes]


def compare(evaluation: Evaluation, truth: GroundTruth) -> None:
    """Add the errors against `truth` to an evaluation, or the reason that there are none."""
    log = evaluation.log
    estimates, segments = log.poses(), log.column("segment")
    evaluation.truth_name = truth.name
    if not metrics.known(estimates).any():
        return

    def errors_of(true_poses: Array) -> metrics.Errors:
        if log.mode == "sequential":
            errors = metrics.trajectory_errors(estimates, true_poses, segments)
        elif log.mode == "localize":
            errors = metrics.map_errors(estimates, true_poses, truth.has_orientation)
        else:
            errors = metrics.pair_errors(estimates, true_poses)
        errors = replace(errors, ape_unaligned=None) if truth.is_geodetic else errors
        return errors if truth.has_orientation else errors.of_positions()

    def mean_error(true_poses: Array) -> float:
        errors = errors_of(true_poses)
        by_steps = log.mode == "sequential" and errors.has_orientation
        distance, angle = (errors.rpe if by_steps else errors.ape).T
        angle = np.nan_to_num(angle)
        figures = metrics.statistics(distance + LEVER * np.radians(angle))
        return figures["mean"] if figures else math.inf

    try:
        true_poses = truth.poses(log, mean_error)
        is_track = log.mode in ("sequential", "localize")
        if is_track and truth.has_orientation and metrics.lacks_orientation(estimates, true_poses):
            truth = replace(truth, has_orientation=False, notes=[])
            true_poses = truth.poses(log, mean_error)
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
    evaluation.notes += notes_on_errors(evaluation.errors, estimates, true_poses)
