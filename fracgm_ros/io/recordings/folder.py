"""A folder of cloud files as a recording with a topic of scans, and one of its imu.csv."""

from __future__ import annotations

import heapq
import re
from collections import Counter
from collections.abc import Collection, Iterator
from decimal import Decimal
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array
from fracgm_ros.io.cloud_files import CLOUD_SUFFIXES, TABLE_SUFFIXES, read_rows
from fracgm_ros.io.files import errors_about
from fracgm_ros.io.imu import IMU_TYPE, read_imu_table
from fracgm_ros.io.point_counts import check_point_limit
from fracgm_ros.io.pointcloud2 import CLOUD_TYPE
from fracgm_ros.io.recordings import messages
from fracgm_ros.io.recordings.messages import NANOSECONDS, Record, Topic
from fracgm_ros.io.stamps import read_times

TOPIC, IMU_TOPIC, FRAME = "/points", "/imu", "lidar"
# Where KITTI's odometry and raw sets, and others, keep the scans of a sequence.
SCAN_FOLDERS = (".", "velodyne", "velodyne_points/data", "data", "scans", "lidar", "clouds")
# Files beside the scans that are read.
SIDE_FILES = ("times.txt", "timestamps.txt", "calib.txt", "imu.csv")
# Files that lie beside scans without being one.
_SIDE_FILE = re.compile(
    r"(times|timestamps.*|calib.*|.*poses?|gt|ground.?truth.*|traj.*|reference|readme|notes|"
    r"licen[cs]e|imu|(global.?)?map)",
    re.IGNORECASE,
)
# Seconds since 1970, from 2001 to 2033. A number in a name that is in this range, or a power of a
# thousand times it, is the scan's stamp.
_EPOCH_RANGE = (10**9, 2 * 10**9)


class CloudFolder:
    """Cloud files in natural order.

    Their stamps come from KITTI's times.txt or timestamps.txt, else from names that are times,
    else from the frame numbers in the names at `rate` (Hz). `stamps_assumed` is true for those.
    The samples of an imu.csv are in the scans' frame; `imu_fault` says why they cannot be read.
    """

    damage: str | None = None

    def __init__(
        self, path: Path, files: list[Path], rate: float, bin_layout: str | None = None
    ) -> None:
        self.path, self.files, self._bin_layout = path, files, bin_layout
        numbers = _numbers_in_names(files)
        stamps = _as_stamps(numbers)
        if stamps:  # As decimals, 1.5 comes after 1.25.
            self.files = [file for _, file in sorted(zip(stamps, files, strict=True))]
            stamps.sort()
        counted = numbers and all(a == int(a) and a < b for a, b in pairwise(numbers))
        self._frames = [int(n) for n in numbers] if counted else list(range(len(files)))
        self.topics = [Topic(TOPIC, CLOUD_TYPE, len(files))]
        stamps = self._listed_stamps() or stamps
        self.stamps_assumed = not stamps
        steps = [frame - self._frames[0] for frame in self._frames]
        if steps[-1] > _EPOCH_RANGE[0] // 1000:  # Dates or serial numbers, not frames.
            steps = list(range(len(files)))
        self._stamps = stamps or [round(step * NANOSECONDS / rate) for step in steps]
        self.imu_fault, self._imu = "", None
        try:
            if file := self.side_file("imu.csv"):
                self._imu = read_imu_table(file)
                self.topics.append(Topic(IMU_TOPIC, IMU_TYPE, len(self._imu[0])))
        except InputError as error:  # The scans are of use without it.
            self.imu_fault = str(error)

    def records(self, topics: Collection[str]) -> Iterator[Record]:
        """Yield one PointCloud2 for each file and one Imu for each sample, by their stamps."""
        imu = self._imu_records() if IMU_TOPIC in topics else ()
        scans = self._scan_records() if TOPIC in topics else ()
        yield from heapq.merge(imu, scans, key=lambda record: record.time)

    def _scan_records(self) -> Iterator[Record]:
        for file, stamp in zip(self.files, self._stamps, strict=True):
            load = partial(_load, file, stamp, self._bin_layout)
            yield Record(TOPIC, stamp / NANOSECONDS, load, file.name)

    def _imu_records(self) -> Iterator[Record]:
        if self._imu is not None:
            stamps, rates, accelerations = self._imu
            for row, stamp in enumerate(stamps.tolist()):
                header = messages.make_header(_nanoseconds(stamp), FRAME)
                values = rates[row], None if accelerations is None else accelerations[row]
                # A recording's clock, unlike a stamp, never runs before 0.
                yield Record(IMU_TOPIC, max(stamp, 0), partial(messages.make_imu, header, *values))

    def side_file(self, name: str) -> Path | None:
        """Return a file such as calib.txt, from beside the scans or beside their folder."""
        return side_file(self.files[0], name)

    def rows_for_scans(self, rows: Array) -> Array:
        """Return each scan's row of a list: by order, or by frame number if it is longer."""
        if len(rows) == len(self.files):
            return rows
        if len(rows) <= self._frames[-1]:
            raise InputError(f"has {len(rows)} rows, but there are {len(self.files)} scans")
        return rows[self._frames]

    def _listed_stamps(self) -> list[int]:
        file = self.side_file("times.txt") or self.side_file("timestamps.txt")
        if file is None:
            return []
        with errors_about(file):
            seconds = self.rows_for_scans(read_times(file.read_bytes()))
        return [_nanoseconds(stamp) for stamp in seconds.tolist()]


def side_file(scan: Path, name: str) -> Path | None:
    """Return the file of this name, in any letter case, beside a scan or beside its folder."""
    folder = scan.parent.resolve()
    places = [folder, folder.parent] if folder.name.lower() in SCAN_FOLDERS else [folder]
    return next((f for p in places for f in p.iterdir() if f.name.lower() == name), None)


def find_scans(path: Path) -> list[Path]:
    """Return the cloud files of a folder or of its scan folder, in natural order."""
    found = [_cloud_files(path / name) for name in SCAN_FOLDERS if (path / name).is_dir()]
    files = max(found, key=len)
    return sorted(files, key=messages.natural_key)


def _cloud_files(folder: Path) -> list[Path]:
    files = [
        file
        for file in folder.iterdir()
        if file.suffix.lower() in CLOUD_SUFFIXES
        and not (file.name.startswith(".") or _SIDE_FILE.fullmatch(file.stem) or file.is_dir())
    ]
    # Beside other clouds, tables are notes or labels, unless there are more numbered ones.
    others = [file for file in files if file.suffix.lower() not in TABLE_SUFFIXES]
    tables = [file for file in files if file.suffix.lower() in TABLE_SUFFIXES]
    numbered = [file for file in tables if re.search(r"\d", file.stem)]
    files = max(others, numbered, key=len) or tables
    if len({file.stem for file in files}) < len(files):  # The same scans in several formats.
        suffixes = Counter(file.suffix.lower() for file in files)
        best = max(sorted(suffixes, key=CLOUD_SUFFIXES.index), key=suffixes.__getitem__)
        files = [file for file in files if file.suffix.lower() == best]
    return files


def _numbers_in_names(files: list[Path]) -> list[Decimal]:
    """Return the last number in each file's name, or nothing if one has none."""
    found = [re.findall(r"\d{10}_\d{9}|\d+(?:\.\d+)?", file.stem) for file in files]
    return [Decimal(numbers[-1].replace("_", ".")) for numbers in found] if all(found) else []


def _as_stamps(numbers: list[Decimal]) -> list[int]:
    """Return nanoseconds if the numbers are times since 1970 in s, ms, us or ns; else nothing."""
    for per_second in (1, 10**3, 10**6, 10**9):
        if all(_EPOCH_RANGE[0] <= number / per_second < _EPOCH_RANGE[1] for number in numbers):
            return [int(number * NANOSECONDS / per_second) for number in numbers]
    return []


def _nanoseconds(seconds: float) -> int:
    """By way of its shortest decimals, so that 0.1 s is 100,000,000 ns at any date."""
    return int(Decimal(repr(seconds)) * NANOSECONDS)


def _load(file: Path, stamp: int, bin_layout: str | None) -> Any:
    check_point_limit(file, [file], bin_layout)
    return messages.make_cloud(messages.make_header(stamp, FRAME), read_rows(file, bin_layout))
