"""``fracgm map``."""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from fracgm_ros.cli import evaluate
from fracgm_ros.cli.parameters import add_parameter_flags, settings_from
from fracgm_ros.cli.terminal import Exit, complain, polite_interruption
from fracgm_ros.errors import InputError
from fracgm_ros.io.outputs import ProtectedPaths

if TYPE_CHECKING:
    from fracgm_ros.evaluation.evaluate import Evaluation, EvaluationOptions

SUMMARY = "Make a map of a recording, with its loops closed. Needs no ROS."
EXAMPLES = """\
examples:
  fracgm map my_bag --out site
  fracgm map my_bag --topic /scan --base-frame base_link --map-resolution 0.05 --out site
  fracgm evaluate other_bag --map site/map.pcd --out results

exit codes: 0 done, 2 bad input, 3 damaged recording, 130 interrupted
"""
# The folder, inside --out, of a run that did not reach the recording's end.
PARTIAL = "partial"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("recording", type=Path, metavar="RECORDING", help="a bag, or a folder of clouds")
    add("--out", type=Path, required=True, metavar="DIR", help="folder for the map and its report")
    add("--overwrite", action="store_true", help="replace an earlier map")
    evaluate.add_input_arguments(parser)
    evaluate.add_truth_arguments(parser.add_argument_group("ground truth, for the report"))
    add_parameter_flags(parser, "base_frame", "prior_frame", "level_by_gravity", "map_resolution")


def run(arguments: argparse.Namespace) -> Exit:
    """Map the recording, write all files or none, and print the main figures."""
    with polite_interruption() as interrupted:
        from fracgm_ros.evaluation.result_files import REPORT, write_results
        from fracgm_ros.evaluation.summary import SuccessLimits
        from fracgm_ros.mapping.folder import CLOUD, GRID, TRAJECTORY, folder_of

        options = _options(arguments)
        _check_outputs(arguments, options)
        evaluation = evaluate.with_progress(arguments.recording, options, interrupted)
        found, folder = evaluation.log.finished_map, arguments.out
        if found is None and evaluation.is_interrupted:
            complain(f"{evaluation.partial}; nothing is written")
            return Exit.INTERRUPTED
        if found is None:
            raise InputError(f"{arguments.recording}: gives no map: {_first_reason(evaluation)}")
        if evaluation.is_interrupted or (evaluation.partial and (folder / CLOUD).exists()):
            folder /= PARTIAL
        files = folder_of(found, folder)
        del files[folder / TRAJECTORY]  # The results have that of base_frame.
        limits = SuccessLimits(arguments.success_translation, arguments.success_rotation)
        evaluate.print_summary(write_results(folder, evaluation, limits, files))
    cell = found.drawn.grid.resolution
    print(f"Map: {(folder / CLOUD).resolve()}, and {GRID} for Nav2; cells of {cell:g} m")
    print(f"Report: {(folder / REPORT).resolve()}")
    for warning in found.drawn.warnings:
        complain(warning)
    if evaluation.partial:
        complain(f"the map is partial: {evaluation.partial}")
        return Exit.INTERRUPTED if evaluation.is_interrupted else Exit.PARTIAL
    if evaluation.truth_fault:
        complain(evaluation.truth_fault)
    return Exit.BAD_INPUT if evaluation.truth_fault else Exit.OK


def _options(arguments: argparse.Namespace) -> EvaluationOptions:
    from fracgm_ros.evaluation.wheels import wheels_frame

    if arguments.mode not in (None, "map") or arguments.map:
        raise ValueError("fracgm map takes neither --mode nor --map; see fracgm evaluate")
    settings = settings_from(arguments)[0].updated(mode="map", map="")
    if not settings.prior_frame and arguments.prior_frame is None:
        settings = settings.updated(prior_frame=wheels_frame(arguments.recording))
    options = evaluate.input_options(arguments, settings)
    return replace(options, mode="map")


def _check_outputs(arguments: argparse.Namespace, options: EvaluationOptions) -> None:
    from fracgm_ros.evaluation.input_files import input_paths
    from fracgm_ros.evaluation.result_files import FILES, check_folder
    from fracgm_ros.mapping.folder import MAP_FILES

    read = input_paths(arguments.recording, "", options.ground_truth)
    inputs = ProtectedPaths([*read, arguments.params_file])
    check_folder(arguments.out, inputs, arguments.overwrite)
    for name in (*MAP_FILES, *FILES):
        inputs.check_output(arguments.out / name, arguments.overwrite)
        inputs.check_output(arguments.out / PARTIAL / name)


def _first_reason(evaluation: Evaluation) -> str:
    scans = evaluation.log.scans
    return scans[0].reason if scans else evaluation.partial or "it has no scans"
