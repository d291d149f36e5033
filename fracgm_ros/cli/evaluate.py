"""``fracgm evaluate``."""

from __future__ import annotations

import argparse
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fracgm_ros.cli.parameters import add_bin_layout_flag, add_parameter_flags, settings_from
from fracgm_ros.cli.terminal import Exit, complain, number, polite_interruption, progress_bar
from fracgm_ros.errors import InputError
from fracgm_ros.io.cloud_writers import check_cloud_name, encode_cloud
from fracgm_ros.io.files import one_line
from fracgm_ros.io.outputs import ProtectedPaths

if TYPE_CHECKING:
    from threading import Event

    from fracgm_ros.evaluation.evaluate import Evaluation, EvaluationOptions
    from fracgm_ros.evaluation.summary import SuccessLimits
    from fracgm_ros.modes.settings import NodeSettings

SUMMARY = "Run the pipeline over a recording and write a report. Needs no ROS."
EXAMPLES = """\
examples:
  fracgm evaluate my_bag --out results
  fracgm evaluate my_bag --topic /ouster/points --ground-truth /odom --out results
  fracgm evaluate kitti/sequences/00 --ground-truth kitti/poses/00.txt --max-ape 2 --out results
  fracgm evaluate my_bag --save-map map.pcd --out mapping
  fracgm evaluate other_bag --map map.pcd --out results
  fracgm evaluate bags/* --sweep c=0.5,1,2 --jobs 4 --baseline last_week --out results

exit codes: 0 done, 1 a limit was missed, 2 bad input, 3 damaged recording, 130 interrupted
"""
# Kinds of rejection that are printed; the report has more.
PRINTED_REASONS = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add(
        "recordings", type=Path, nargs="+", metavar="RECORDING", help="a bag, or a folder of clouds"
    )
    add("--out", type=Path, required=True, metavar="DIR", help="folder for the results")
    add("--overwrite", action="store_true", help="replace earlier results")
    add_input_arguments(parser)
    add("--target-topic", metavar="TOPIC", help="register pairs against this topic")
    add("--save-map", type=Path, metavar="FILE", help="write the merged map (pcd, ply, npy, csv)")
    add = parser.add_argument_group("many runs").add_argument
    add("--sweep", action="append", metavar="NAME=A,B", help="try each value; may be repeated")
    add("--jobs", type=number(1, 1024, int), default=1, metavar="N", help="local processes")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add("--resume", action="store_true", help="run only what an earlier call has not finished")
    add("--baseline", type=Path, metavar="OLD_DIR", help="earlier results to compare with")
    add("--fail-if-worse", action="store_true", help="exit with 1 if a run is worse than those")
    group = parser.add_argument_group("ground truth and limits")
    add_truth_arguments(group)
    add = group.add_argument
    add("--max-ape", type=number(0), metavar="M", help="exit with 1 if the APE's RMSE is larger")
    add("--min-accepted", type=number(0, 1), metavar="SHARE", help="exit with 1 if fewer are")
    add_parameter_flags(
        parser,
        "mode",
        "sync",
        "max_stamp_gap",
        "base_frame",
        "map",
        "prior_frame",
        "map_resolution",
    )


def add_input_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare what to read of a recording."""
    add = parser.add_argument
    add("--topic", help="the topic of scans, if there are several; for pairs, the source")
    add("--rate", type=number(1e-6), default=10.0, metavar="HZ", help="of a folder without times")
    add("--imu-topic", metavar="TOPIC", help="(default: the only one, or /imu); '' for none")
    add_bin_layout_flag(parser)


def add_truth_arguments(group: argparse._ArgumentGroup) -> None:
    """Declare what to compare with."""
    add = group.add_argument
    add("--ground-truth", metavar="TOPIC|FILE", help="poses, TF or NavSatFix; or a table")
    add("--ground-truth-frame", default="", metavar="NAME", help="the frame whose poses it holds")
    right = "largest error of a success (default: %(default)s)"
    add("--success-translation", type=number(0), default=0.3, metavar="M", help=right)
    add("--success-rotation", type=number(0), default=5.0, metavar="DEG", help=right)


def run(arguments: argparse.Namespace) -> Exit:
    """Evaluate, write the results, print the main figures, and judge them."""
    is_fleet = len(arguments.recordings) > 1 or arguments.sweep
    is_fleet = is_fleet or arguments.baseline or arguments.scheduler or arguments.resume
    if arguments.max_ape is not None and not arguments.ground_truth:
        raise ValueError("--max-ape needs --ground-truth")
    if arguments.fail_if_worse and not arguments.baseline:
        raise ValueError("--fail-if-worse needs --baseline")
    if arguments.save_map and is_fleet:
        raise ValueError("--save-map is for one run of one recording")
    with polite_interruption() as interrupted:
        from fracgm_ros.evaluation.result_files import REPORT, holds_finished_run
        from fracgm_ros.evaluation.summary import SuccessLimits

        limits = SuccessLimits(arguments.success_translation, arguments.success_rotation)
        options, (recording, *_) = _options(arguments), arguments.recordings
        if is_fleet:
            from fracgm_ros.cli.fleet import run_fleet

            missed_limits = partial(_missed_limits, arguments=arguments)
            return run_fleet(arguments, options, limits, missed_limits, interrupted)
        _check_outputs(arguments, options)
        evaluation = with_progress(recording, options, interrupted)
        if evaluation.is_interrupted and holds_finished_run(arguments.out):
            complain(f"{evaluation.partial}; the finished results in {arguments.out} are kept")
            return Exit.INTERRUPTED
        summary = _write(arguments, evaluation, limits)
    print(f"Report: {(arguments.out / REPORT).resolve()}")
    if evaluation.partial:
        complain(f"the results are partial: {evaluation.partial}")
        return Exit.INTERRUPTED if interrupted.is_set() else Exit.PARTIAL
    return _judge(summary, arguments)


def _options(arguments: argparse.Namespace) -> EvaluationOptions:
    settings, given = settings_from(arguments)
    truth = arguments.ground_truth
    if arguments.scheduler:  # Its workers have folders of their own.
        settings = settings.updated(
            map=settings.map and str(Path(settings.map).expanduser().resolve())
        )
        truth = str(Path(truth).resolve()) if truth and Path(truth).is_file() else truth
    return replace(
        input_options(arguments, settings),
        mode=settings.mode if "mode" in given else None,
        mode_is_default=settings.mode == "pair" and not arguments.mode,
        target_topic=arguments.target_topic,
        ground_truth=truth,
        saves_map=bool(arguments.save_map),
    )


def input_options(arguments: argparse.Namespace, settings: NodeSettings) -> EvaluationOptions:
    """Return what the arguments of `add_input_arguments` and `add_truth_arguments` say."""
    from fracgm_ros.evaluation.evaluate import EvaluationOptions

    return EvaluationOptions(
        settings,
        topic=arguments.topic,
        rate=arguments.rate,
        ground_truth=arguments.ground_truth,
        ground_truth_frame=arguments.ground_truth_frame,
        imu_topic=arguments.imu_topic,
        bin_layout=arguments.bin_layout,
    )


def _check_outputs(arguments: argparse.Namespace, options: EvaluationOptions) -> None:
    from fracgm_ros.evaluation.input_files import input_paths
    from fracgm_ros.evaluation.result_files import FILES, check_folder

    read = input_paths(arguments.recordings[0], options.settings.map, options.ground_truth)
    inputs = ProtectedPaths([*read, arguments.params_file])
    check_folder(arguments.out, inputs, arguments.overwrite)
    if file := arguments.save_map:
        check_cloud_name(file)
        inputs.check_output(file, arguments.overwrite)
        if options.settings.map:  # In a folder of tiles, it would become one.
            ProtectedPaths([Path(options.settings.map).expanduser()]).check_output(file)
        inputs.check_output(_partial_name(file))
        if file.resolve() in [(arguments.out / name).resolve() for name in FILES]:
            raise InputError(f"{file}: is one of the result files; choose another --save-map")


def _partial_name(file: Path) -> Path:
    return file.with_name(f"{file.stem}.partial{file.suffix}")


def _write(
    arguments: argparse.Namespace, evaluation: Evaluation, limits: SuccessLimits
) -> dict[str, Any]:
    """Write the results and the map together, and print them."""
    from fracgm_ros.evaluation.result_files import write_results

    file, saved_map = arguments.save_map, evaluation.log.saved_map
    points = None if saved_map is None else saved_map.points()
    maps = {}
    if points is not None and len(points):
        # A cloud file has no other place to say that it is partial.
        if evaluation.is_interrupted or (evaluation.partial and file.exists()):
            file = _partial_name(file)
        maps[file] = encode_cloud(file, points)
    summary = write_results(arguments.out, evaluation, limits, maps)
    print_summary(summary)
    if saved_map is not None and points is not None:
        if maps:
            print(f"Map: {file.resolve()}, {len(points)} points {saved_map.resolution:.3g} apart")
            _warn_of_breaks(evaluation)
        elif not evaluation.is_interrupted:
            raise InputError(f"{file}: is not written, because no scan was accepted")
    return summary


def _warn_of_breaks(evaluation: Evaluation) -> None:
    scans = evaluation.log.scans
    if evaluation.log.mode == "sequential" and any(scan.segment or scan.is_lost for scan in scans):
        print("Note: the track was lost or restarted, so parts of the map may not fit each other.")


def with_progress(recording: Path, options: EvaluationOptions, interrupted: Event) -> Evaluation:
    """Run over a recording behind a progress bar, until `interrupted`."""
    from fracgm_ros.evaluation.evaluate import evaluate_recording

    with ExitStack() as stack:
        bar: Any = None

        def progress(done: int | None, total: int) -> bool:
            nonlocal bar
            if done is None:
                bar = stack.enter_context(progress_bar(total))
                bar.set_postfix_str("loading kernels; the first run compiles them")
            elif bar.postfix:
                bar.set_postfix_str("", refresh=False)
                bar.reset()
            bar.update((done or 0) - bar.n)
            return not interrupted.is_set()

        return evaluate_recording(recording, options, progress)


def print_summary(summary: dict[str, Any]) -> None:
    """Print the main figures, the commonest rejections and the notes."""
    from fracgm_ros.evaluation.summary import headline

    for name, value, detail in headline(summary):
        print(f"{name:<9}{value:>10}  {detail}")
    for kind in summary["rejections"][:PRINTED_REASONS]:
        print(f"No pose for {kind['scans']} of {summary['scans']}: {one_line(kind['reason'])}")
    for note in summary["notes"]:
        print(f"Note: {one_line(note)}")


def _judge(summary: dict[str, Any], arguments: argparse.Namespace) -> Exit:
    from fracgm_ros.evaluation.summary import unusable

    if fault := unusable(summary):
        complain(fault)
        return Exit.BAD_INPUT
    missed = _missed_limits(summary, arguments)
    for line in missed:
        complain(line)
    return Exit.REJECTED if missed else Exit.OK


def _missed_limits(summary: dict[str, Any], arguments: argparse.Namespace) -> list[str]:
    missed = []
    if arguments.min_accepted is not None and summary["accepted_rate"] < arguments.min_accepted:
        rate = summary["accepted_rate"]
        missed.append(f"the accepted share, {rate:.4g}, is below --min-accepted")
    if arguments.max_ape is not None:
        if summary["ape"] is None:
            missed.append("too few scans are accepted to check --max-ape")
        elif summary["ape"]["rmse"] > arguments.max_ape:
            missed.append(f"the APE is {summary['ape']['rmse']:.4g}, above --max-ape")
    return missed
