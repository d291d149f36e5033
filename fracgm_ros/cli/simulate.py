"""``fracgm simulate``."""

from __future__ import annotations

import argparse
import shlex
import sqlite3
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fracgm_ros.cli.terminal import Exit, number, progress_bar
from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array, invert
from fracgm_ros.io.files import errors_about
from fracgm_ros.io.outputs import replace_together

if TYPE_CHECKING:
    from fracgm_ros.simulation.scenes import Scene

SUMMARY = "Write a ray-cast drive as a ROS 2 bag with exact ground truth."
EXAMPLES = """\
example:
  fracgm simulate drive --scans 200
  fracgm evaluate drive --ground-truth /ground_truth --out results
"""
# The bag's data file is named after this, whatever its folder is called. That tells a simulated
# bag, which --overwrite may replace, from a real one.
BAG_NAME = "simulated_drive"
# Metres that the 2D scanner reaches; messages a second of wheels and IMU.
SCANNER_RANGE, MOTION_RATE = 30.0, 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("out", type=Path, metavar="OUT", help="the bag's folder")
    add("--scans", type=number(1, 100_000, int), default=100, help="at 10 Hz (default: 100)")
    add("--scene", choices=("street", "room", "corridor"), default="street")
    add("--speed", type=number(0, 100), help="m/s (default: 8 in the street, 1 indoors)")
    add("--beams", type=number(1, 256, int), default=32, help="of the lidar (default: 32)")
    add("--columns", type=number(1, 8192, int), default=1024, help="per sweep (default: 1024)")
    add("--noise", type=number(0, 10), default=0.01, help="of a range, in m (default: 0.01)")
    add("--distort", action="store_true", help="move during each sweep, and give points times")
    add("--scanner", choices=("3d", "2d"), default="3d", help="2d: a LaserScan on /scan")
    add("--wheels", action="store_true", help="record wheel odometry, odom to base_link, on /tf")
    add("--wheel-noise", type=number(0, 1), default=0.02, help="share of a step (default: 0.02)")
    add("--slip", type=number(-1, 10), default=0.0, help="share that wheels overstate (default: 0)")
    add("--imu", action="store_true", help="record gyro and accelerometer on /imu")
    add("--gyro-noise", type=number(0, 10), default=0.002, help="in rad/s (default: 0.002)")
    add("--accelerometer-noise", type=number(0, 10), default=0.02, help="in m/s^2 (default: 0.02)")
    add("--seed", type=number(0, kind=int), default=0, help="of scene and noise (default: 0)")
    add("--storage", choices=("sqlite3", "mcap"), default="sqlite3")
    add("--overwrite", action="store_true", help="replace an earlier simulated bag")


def run(arguments: argparse.Namespace) -> Exit:
    """Write the bag; it appears only once it is whole."""
    from fracgm_ros.simulation import scenes
    from fracgm_ros.simulation.bag import TRUTH_TOPIC, write_bag
    from fracgm_ros.simulation.lidar import Lidar, drive

    out, count, seed, speed = arguments.out, arguments.scans, arguments.seed, arguments.speed
    lidar = Lidar(arguments.beams, arguments.columns, noise=arguments.noise)
    scanner = None
    if arguments.scanner == "2d":
        lidar = scanner = replace(lidar, beams=1, elevation_deg=(0.0, 0.0), max_range=SCANNER_RANGE)
    if arguments.scene == "street":
        length = count / lidar.rate * (scenes.STREET_SPEED if speed is None else speed)
        scene = scenes.street(length, seed)
    else:
        scene = scenes.room(seed) if arguments.scene == "room" else scenes.corridor()
    scans = drive(scene, count, lidar, speed=speed, distort=arguments.distort, seed=seed)

    with errors_about(out):
        earlier = _earlier_bag(out, arguments.overwrite)
        out.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".fracgm-", dir=out.parent) as scratch:
            others = _own_motion(arguments, scene, count / lidar.rate)
            shown = progress_bar(count, scans)
            try:
                write_bag(Path(scratch, BAG_NAME), shown, arguments.storage, scanner, others)
            except sqlite3.Error as error:
                raise InputError(f"cannot be written ({error}); is the disk full?") from error
            out.mkdir(exist_ok=True)
            drafts = {out / file.name: file for file in Path(scratch, BAG_NAME).iterdir()}
            replace_together(dict.fromkeys(earlier) | drafts)
    command = ["fracgm", "evaluate", str(out), "--ground-truth", TRUTH_TOPIC, "--out", "results"]
    print(f"Wrote {count} scans to {out}. Evaluate them with:\n  {shlex.join(command)}")
    return Exit.OK


def _own_motion(arguments: argparse.Namespace, scene: Scene, seconds: float) -> list[Any]:
    """Return the messages of wheels and IMU that were asked for, in order."""
    if not (arguments.wheels or arguments.imu):
        return []
    from fracgm_ros.simulation.bag import imu_messages, sensor_on_base, wheel_messages
    from fracgm_ros.simulation.robot import Proprioception

    noises = arguments.gyro_noise, arguments.accelerometer_noise
    robot = Proprioception(arguments.wheel_noise, arguments.slip, *noises)
    stamps = np.arange(round(seconds * MOTION_RATE) + 1) / MOTION_RATE
    speed = scene.speed if arguments.speed is None else arguments.speed

    def base_at(times: Array) -> Array:
        poses: Array = scene.route(speed * times) @ invert(sensor_on_base())
        return poses

    rng = np.random.default_rng(arguments.seed)
    wheels = wheel_messages(stamps, robot.wheels(base_at(stamps), rng)) if arguments.wheels else ()
    imu = imu_messages(stamps, *robot.imu(base_at, stamps, rng)) if arguments.imu else ()
    return sorted([*wheels, *imu], key=lambda entry: entry[0])


def _earlier_bag(out: Path, overwrite: bool) -> list[Path]:
    """Return the files to replace. Anything but a simulated bag is refused."""
    files = list(out.iterdir()) if out.exists() else []
    if files and {file.stem for file in files} != {"metadata", BAG_NAME}:
        raise InputError("already exists and is not a simulated bag; choose another folder")
    if files and not overwrite:
        raise InputError("already exists; pass --overwrite, or choose another folder")
    return files
