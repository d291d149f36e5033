"""``fracgm evaluate``."""

from __future__ import annotations

import argparse
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fracgm_ros.cli.parameters import add_parameter_flags, settings_from
from fracgm_ros.cli.terminal import Exit, complain, number, polite_interruption, progress_bar
from fracgm_ros.io.files import one_line

if TYPE_CHECKING:
    from threading import Event

    from fracgm_ros.evaluation.evaluate import Evaluation

SUMMARY = "Run the pipeline over a recording and write a report. Needs no ROS."
EXAMPLES = """\
examples:
  fracgm evaluate my_bag --out results
  fracgm evaluate my_bag --topic /ouster/points --ground-truth /odom --out results
  fracgm evaluate kitti/sequences/00 --ground-truth kitti/poses/00.txt --max-ape 2 --out results

exit codes: 0 done, 1 a limit was missed, 2 bad input, 3 damaged recording, 130 interrupted
"""
# Kinds of rejection that are printed; the report has more.
PRINTED_REASONS = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("recording", type=Path, metavar="RECORDING", help="a ROS 1 or 2 bag, or a folder of clouds")
    add("--out", type=Path, required=True, metavar="DIR", help="folder for the results")
    add("--overwrite", action="store_true", help="replace earlier results")
    add("--topic", help="the PointCloud2 topic, if there are several; for pairs, the source")
    add("--target-topic", metavar="TOPIC", help="register pairs against this topic")
    add("--rate", type=number(1e-6), default=10.0, metavar="HZ", help="of a folder without times")
    add = parser.add_argument_group("ground truth and limits").add_argument
    add("--ground-truth", metavar="TOPIC|FILE", help="Odometry, PoseStamped or TF; TUM or KITTI")
    add("--ground-truth-frame", default="", metavar="NAME", help="the frame whose poses it holds")
    right = "largest error of a success (default: %(default)s)"
    add("--success-translation", type=number(0), default=0.3, metavar="M", help=right)
    add("--success-rotation", type=number(0), default=5.0, metavar="DEG", help=right)
    add("--max-ape", type=number(0), metavar="M", help="exit with 1 if the APE's RMSE is larger")
    add("--min-accepted", type=number(0, 1), metavar="SHARE", help="exit with 1 if fewer are")
    add_parameter_flags(parser, "mode", "sync", "max_stamp_gap", "base_frame")


def run(arguments: argparse.Namespace) -> Exit:
    """Evaluate, write the results, print the main figures, and judge them."""
    if arguments.max_ape is not None and not arguments.ground_truth:
        raise ValueError("--max-ape needs --ground-truth")
    with polite_interruption() as interrupted:
        from fracgm_ros.evaluation.result_files import REPORT, check_folder, write_results
        from fracgm_ros.evaluation.summary import SuccessLimits

        check_folder(
            arguments.out, arguments.recording, arguments.ground_truth, arguments.overwrite
        )
        evaluation = _evaluate(arguments, interrupted)
        limits = SuccessLimits(arguments.success_translation, arguments.success_rotation)
        summary = write_results(arguments.out, evaluation, limits)
    _print(summary)
    print(f"Report: {(arguments.out / REPORT).resolve()}")
    if evaluation.partial:
        complain(f"the results are partial: {evaluation.partial}")
        return Exit.INTERRUPTED if interrupted.is_set() else Exit.PARTIAL
    return _judge(summary, arguments)


def _evaluate(arguments: argparse.Namespace, interrupted: Event) -> Evaluation:
    from fracgm_ros.evaluation.evaluate import EvaluationOptions, evaluate_recording

    settings, given = settings_from(arguments)
    options = EvaluationOptions(
        settings,
        mode=settings.mode if "mode" in given else None,
        mode_is_default=settings.mode == "pair" and not arguments.mode,
        topic=arguments.topic,
        target_topic=arguments.target_topic,
        rate=arguments.rate,
        ground_truth=arguments.ground_truth,
        ground_truth_frame=arguments.ground_truth_frame,
    )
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

        return evaluate_recording(arguments.recording, options, progress)


def _print(summary: dict[str, Any]) -> None:
    from fracgm_ros.evaluation.summary import headline

    for name, value, detail in headline(summary):
        print(f"{name:<9}{value:>10}  {detail}")
    for kind in summary["rejections"][:PRINTED_REASONS]:
        print(f"No pose for {kind['scans']} of {summary['scans']}: {one_line(kind['reason'])}")
    for note in summary["notes"]:
        print(f"Note: {one_line(note)}")


def _judge(summary: dict[str, Any], arguments: argparse.Namespace) -> Exit:
    if summary["verdicts"].keys() <= {"unreadable", "unpaired"}:
        complain(f"no scan could be registered: {summary['rejections'][0]['reason']}")
        return Exit.BAD_INPUT
    if summary["ground_truth_error"]:
        complain(summary["ground_truth_error"])
        return Exit.BAD_INPUT
    missed = []
    if arguments.min_accepted is not None and summary["accepted_rate"] < arguments.min_accepted:
        rate = summary["accepted_rate"]
        missed.append(f"the accepted share, {rate:.4g}, is below --min-accepted")
    if arguments.max_ape is not None:
        if summary["ape"] is None:
            missed.append("too few scans are accepted to check --max-ape")
        elif summary["ape"]["rmse"] > arguments.max_ape:
            missed.append(f"the APE is {summary['ape']['rmse']:.4g}, above --max-ape")
    for line in missed:
        complain(line)
    return Exit.REJECTED if missed else Exit.OK
