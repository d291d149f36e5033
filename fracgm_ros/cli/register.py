"""``fracgm register``."""

from __future__ import annotations

import argparse
import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fracgm_ros.cli.parameters import add_bin_layout_flag, add_parameter_flags, settings_from
from fracgm_ros.cli.plot import check_plot_name, plot_alignment
from fracgm_ros.cli.terminal import Exit
from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array, pose_error, transform_points
from fracgm_ros.io.cloud_files import read_cloud, read_rows
from fracgm_ros.io.cloud_writers import check_cloud_name, write_cloud
from fracgm_ros.io.outputs import ProtectedPaths
from fracgm_ros.io.point_counts import check_point_limit
from fracgm_ros.io.point_fields import read_fields, turned
from fracgm_ros.io.point_tables import read_correspondences
from fracgm_ros.settings import Settings

if TYPE_CHECKING:
    from fracgm_ros.registration.result import Registration

SUMMARY = "Register two cloud files, or a table of correspondences."
EXAMPLES = """\
examples:
  fracgm register scan.pcd map.ply --output aligned.ply --plot before_after.png
  fracgm register matches.csv --noise-bound 0.05 --json

exit codes: 0 accepted, 1 rejected, 2 bad input
"""
DIRECTION = "T_target_source: p_target = T @ p_source"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    table = "or alone, a table of x y z target_x target_y target_z [sigma]"
    add("source", type=Path, metavar="SOURCE", help=f"the cloud to move; {table}")
    add("target", type=Path, metavar="TARGET", nargs="?", help="the cloud that stays")
    add("--correspondences", action="store_true", help="row i of SOURCE matches row i of TARGET")
    add("--initial", type=Path, metavar="FILE", help="a 4x4 guess of the transform, for clouds")
    add("--json", action="store_true", help="print one JSON object and nothing else")
    add("--output", type=Path, metavar="FILE", help="save the aligned source (ply, pcd, npy, csv)")
    add("--plot", type=Path, metavar="FILE", help="save a before-and-after picture (png, svg, pdf)")
    add("--estimate-scale", action="store_true", help="find a scale too, for correspondences")
    add_bin_layout_flag(parser)
    add_parameter_flags(parser)


def run(arguments: argparse.Namespace) -> Exit:
    """Register, save what was asked for, and print the result."""
    settings, _ = settings_from(arguments)
    _check_outputs(arguments)
    for file in filter(None, [arguments.source, arguments.target]):
        check_point_limit(file, [file], arguments.bin_layout)
    matched = arguments.target is None or arguments.correspondences
    source, target, result = (_matched if matched else _unmatched)(arguments, settings)
    source = result.scale * source
    if arguments.output:
        fields = {} if matched else read_fields(arguments.source, arguments.bin_layout)
        aligned = transform_points(result.transform, source)
        write_cloud(arguments.output, aligned, turned(fields, result.transform[:3, :3]))
    if arguments.plot:
        plot_alignment(arguments.plot, source, target, result)
    print(json.dumps(_as_json(result), allow_nan=False) if arguments.json else _as_text(result))
    return Exit.OK if result.accepted else Exit.REJECTED


def _check_outputs(arguments: argparse.Namespace) -> None:
    read = arguments.source, arguments.target, arguments.initial, arguments.params_file
    for path, check in ((arguments.output, check_cloud_name), (arguments.plot, check_plot_name)):
        if path:
            check(path)
            ProtectedPaths(read).check_output(path)


def _unmatched(
    arguments: argparse.Namespace, settings: Settings
) -> tuple[Array, Array, Registration]:
    from fracgm_ros.io.trajectories import read_transform

    if arguments.estimate_scale:
        raise ValueError("--estimate-scale is for correspondences; two clouds must have one scale")
    files = arguments.source, arguments.target
    source, target = (read_cloud(file, bin_layout=arguments.bin_layout) for file in files)
    initial = read_transform(arguments.initial) if arguments.initial else None
    from fracgm_ros.cloud.scan import Scan
    from fracgm_ros.cloud.strays import without_strays_if_2d
    from fracgm_ros.modes.head_start import head_start
    from fracgm_ros.registration.clouds import register_scans

    with head_start(settings):  # A command owns its process, unlike a library call.
        scans = [Scan(without_strays_if_2d(cloud), settings) for cloud in (source, target)]
        return source, target, register_scans(scans[0], scans[1], settings, initial)


def _matched(
    arguments: argparse.Namespace, settings: Settings
) -> tuple[Array, Array, Registration]:
    if arguments.initial:
        raise ValueError("--initial is for two clouds; correspondences take no guess")
    if arguments.target is None:
        try:
            source, target, sigma = read_correspondences(arguments.source)
        except InputError as error:
            raise InputError(f"{error} (without TARGET, SOURCE is read as matches)") from error
    else:
        files, sigma = (arguments.source, arguments.target), None
        source, target = (read_rows(file, arguments.bin_layout) for file in files)
        if len(source) != len(target):
            raise InputError(
                f"{arguments.source} has {len(source)} rows but {arguments.target} has "
                f"{len(target)}; --correspondences needs as many in each"
            )
    valid = np.isfinite(source).all(axis=1) & np.isfinite(target).all(axis=1)
    if not valid.any():
        raise InputError(f"{arguments.source}: no row holds six finite numbers")
    from fracgm_ros.registration.correspondences import register_rows

    result = register_rows(source, target, settings, sigma, arguments.estimate_scale)
    return source[valid], target[valid], result


def _as_json(result: Registration) -> dict[str, Any]:
    numbers = ("confidence", "probability", "overlap", "rmse", "voxel_size", "noise_bound", "scale")
    return {
        "transform": result.transform.tolist(),
        "direction": DIRECTION,
        "accepted": bool(result.accepted),
        "reason": result.reason,
        **{n: float(v) if math.isfinite(v := getattr(result, n)) else None for n in numbers},
        "inliers": len(result.inliers),
        "matches": len(result.matches),
        "iterations": int(result.iterations),
        "converged": bool(result.converged),
        "covariance": result.covariance.tolist(),
        "timings": result.timings,
    }


def _as_text(result: Registration) -> str:
    angle, distance = pose_error(result.transform, np.eye(4))
    # Twelve decimals of a rotation keep a micrometre at UTM coordinates; nine do elsewhere.
    decimals = 12 if distance > 1e3 else 9
    cells = [[f"{value:.{decimals}f}" for value in row] for row in result.transform]
    width = max(len(cell) for row in cells for cell in row) + 2
    voxel = f", voxel size {result.voxel_size:.3g}" if result.voxel_size else ""
    scale = f", after the source is scaled by {result.scale:.6g}" if result.scale != 1 else ""
    ending = "converged" if result.converged else "not converged"
    return "\n".join(
        [
            f"{DIRECTION} (maps the source into the target)",
            *("".join(cell.rjust(width) for cell in row) for row in cells),
            f"Rotation {angle:.3f} deg, translation {distance:.4f}{scale}",
            f"Confidence {result.confidence:.2f}, overlap {result.overlap:.0%}, rmse "
            f"{result.rmse:.3g}, {len(result.inliers)} of {len(result.matches)} matches{voxel}",
            f"FracGM: {result.iterations} iterations, {ending}",
            f"{'Accepted' if result.accepted else 'Rejected'}: {result.reason}",
        ]
    )
