"""A grid drawn from scans, a stretch of the path at a time.

Each stretch gets a ground of its own, from its scans and those before and after it. Odometry is far
more exact within that than a map is between two visits, which may differ by more than a kerb's
height. What the stretches find, relative to their grounds, is joined in the order of time.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fracgm_ros.cloud.cleaning import even_sample
from fracgm_ros.geometry import Array
from fracgm_ros.io.occupancy_grid import MAX_CELLS, OccupancyGrid
from fracgm_ros.mapping.grid.evidence import weigh_scans
from fracgm_ros.mapping.grid.floor import (
    is_amid_floor,
    judge_floor,
    judge_floor_2d,
)
from fracgm_ros.mapping.grid.ground import GROUND_CELL, STOREY, Ground, Heights, grow_ground
from fracgm_ros.mapping.grid.scans import STANDING_SCANS, GridScan, placed, slip
from fracgm_ros.mapping.grid.sifting import sift
from fracgm_ros.mapping.grid.tiles import GridTiles, Scales
from fracgm_ros.mapping.grid.verdicts import merge_floors
from fracgm_ros.mapping.grid.window import REACH, ScanWindow, rays_of

# Scans in a stretch, and on either side of it that its ground is grown from too.
STRETCH, CONTEXT = 32, 24
# Scans from before a stretch that are asked whether they saw through what it has hit.
EARLIER = 48
# Metres: the edge of the cells in which evidence is gathered, about: in 2D at least, and at most.
FINEST, COARSEST = 0.025, 0.1
# Metres: the least edge of a grid's cell.
SMALLEST = 0.01
# Square metres on two storeys that are more than a stray.
LEAST_OVERLAP = 2.0
# Metres by which the track may differ from the wheels without a remark.
MOST_SLIP = 1.0
UNFIT = "grid is not fit to drive on"


@dataclass
class _Progress:
    """The evidence of the first `count` scans.

    Attributes:
        overlap: square metres where the ground was seen at two heights.
        is_grounded: whether the sensor has been amid ground that it saw.
    """

    tiles: GridTiles
    count: int = 0
    driven: float = 0.0
    overlap: float = 0.0
    is_grounded: bool = False
    poses: Array = field(default_factory=lambda: np.empty((0, 4, 4)))


@dataclass(frozen=True, eq=False)
class DrawnGrid:
    """A `grid`, the reasons why it is not fit to drive on, and other things to know of it."""

    grid: OccupancyGrid
    faults: list[str]
    remarks: list[str]

    @property
    def warnings(self) -> list[str]:
        """The `remarks`, and then the `faults` as one message."""
        return self.remarks + [f"the {UNFIT}: {'; '.join(self.faults)}"] * bool(self.faults)


class GridDrawing:
    """Keeps what it has drawn, so that a map that has only grown costs only its new scans."""

    def __init__(self, resolution: float, heights: Heights) -> None:
        """The grid's cells have the edge `resolution`, unless they would be too many."""
        self.resolution, self.heights = resolution, heights
        self._size = max(resolution, SMALLEST)
        self._settled: _Progress | None = None

    def draw(self, scans: Sequence[GridScan], key_poses: Array, up: str) -> DrawnGrid:
        """Return the grid of all scans, whose key frames are at (K, 4, 4) poses.

        `up` names what has told that z points up; "" if nothing has.
        """
        scans = [
            s
            for n, s in enumerate(scans)
            if n + 1 == len(scans) or not s.thinned().frame.is_distorted
        ]
        poses = placed(scans, key_poses)
        if self._settled is None or self._has_moved(self._settled, scans, poses):
            self._settled = _Progress(
                GridTiles(_scales(self._size, scans[0].thinned().frame.is_2d))
            )
        progress = self._settled
        while progress.count < len(scans):
            around, own = _stretch(scans, poses, progress.count)
            if progress is self._settled and around.stop + STANDING_SCANS >= len(scans):
                progress = replace(progress, tiles=progress.tiles.copy())
            earlier = _earlier(scans, poses, progress.count)
            self._add(progress, [scans[n] for n in around], poses[around], own, earlier)
        done = self._settled
        done.poses = np.concatenate([done.poses, poses[len(done.poses) : done.count]])
        grid = progress.tiles.grid(poses[:, :2, 3])
        if isinstance(grid, int):
            self._size = round(self._size * math.ceil(math.sqrt(grid / MAX_CELLS)), 9)
            self._settled = None
            return self.draw(scans, key_poses, up)
        remarks = []
        if self._size != self.resolution:
            why = f"a grid has {MAX_CELLS:,} cells at most, none smaller than {SMALLEST:g} m"
            remarks.append(f"the cells are {self._size:g} m, not {self.resolution:g} m: {why}")
        if slip(scans, poses) > MOST_SLIP:
            remarks.append(
                f"the track and the wheels differ by over {MOST_SLIP:g} m somewhere; unless the "
                "wheels slipped there, the map is distorted"
            )
        return DrawnGrid(grid, _faults(progress, up), remarks)

    def _has_moved(self, settled: _Progress, scans: Sequence[GridScan], poses: Array) -> bool:
        """Return whether a loop has shifted what a settled scan saw by more than a cell."""
        change = (poses[: settled.count] - settled.poses)[:, :3]
        shifts = np.linalg.norm(change[:, :, 3], axis=1)
        shifts += scans[0].thinned().frame.radius * np.linalg.norm(change[:, :, :3], axis=1).max(
            axis=1
        )
        return bool(shifts.max(initial=0.0) > max(self._size, COARSEST))

    def _add(
        self,
        progress: _Progress,
        scans: list[GridScan],
        poses: Array,
        own: range,
        earlier: Iterable[tuple[Array, Array]],
    ) -> None:
        """Add the evidence of the stretch that is `own` among these scans."""
        tiles = progress.tiles
        window = ScanWindow([scan.thinned() for scan in scans], poses, tiles.scales.floor)
        floor, obstacles = tiles.read(window)
        if window.is_2d:
            ground, new = Ground.flat(self.heights), judge_floor_2d(window, own)
            progress.is_grounded = True
        else:
            ground = grow_ground(window, self.heights)
            new = judge_floor(window, ground)
            progress.is_grounded = progress.is_grounded or is_amid_floor(window, new)
        progress.overlap += window.cell**2 * merge_floors(floor, new)
        steps = np.linalg.norm(np.diff(poses[:, :3, 3], axis=0, prepend=poses[:1, :3, 3]), axis=1)
        metres = progress.driven + np.cumsum(steps[own])
        driven = dict(zip(own, metres.tolist(), strict=True))
        obstacles = weigh_scans(obstacles, window, ground, driven, earlier, tiles.scales.obstacles)
        sifted = sift(obstacles, window, floor, self.heights.least, (progress.driven, metres[-1]))
        tiles.write(window, floor, *sifted)
        progress.count, progress.driven = progress.count + len(own), float(metres[-1])


def _faults(progress: _Progress, up: str) -> list[str]:
    faults = []
    if not up:
        faults.append(
            "nothing tells which way is up (record /tf_static and name the base's frame, record an "
            "IMU, or let the sensor see the floor)"
        )
    elif not progress.is_grounded:
        faults.append("the sensor has not seen the floor that it moved over")
    if progress.overlap > LEAST_OVERLAP:
        faults.append("storeys lie above each other, and share it; map each one on its own")
    return faults


def _scales(resolution: float, is_2d: bool) -> Scales:
    """An obstacle's cell is a whole number of the grid's, or the reverse."""
    parts = (
        math.ceil(FINEST / resolution) if is_2d else min(max(round(COARSEST / resolution), 1), 4)
    )
    cell = resolution * parts / math.ceil(resolution / COARSEST - 1e-9)
    return Scales(cell if is_2d else GROUND_CELL, cell, resolution)


def _stretch(scans: Sequence[GridScan], poses: Array, first: int) -> tuple[range, range]:
    """Return the scans around the stretch that begins with one, and its own among those."""

    def reached(start: int, step: int, most: int, metres: float) -> int:
        """Return the last of so many scans that are on its track, and near it."""
        end = start
        while abs(end - start) < most and 0 <= end + step < len(scans):
            apart = math.dist(poses[end + step, :3, 3], poses[start, :3, 3])
            if scans[end + step].track != scans[start].track or apart > metres:
                break
            end += step
        return end

    last = reached(first, 1, STRETCH - 1, REACH)
    context = 1 if scans[first].thinned().frame.is_2d else CONTEXT
    start, end = reached(first, -1, context, REACH / 2), reached(last, 1, context, REACH / 2)
    return range(start, end + 1), range(first - start, last + 1 - start)


def _earlier(scans: Sequence[GridScan], poses: Array, first: int) -> Iterator[tuple[Array, Array]]:
    """Yield the rays and the origins of some of the latest scans before the `first` and near it."""
    offsets = poses[:first, :3, 3] - poses[first, :3, 3]
    distances = np.linalg.norm(offsets, axis=1)
    near = np.flatnonzero((distances < REACH) & (np.abs(offsets[:, 2]) < STOREY))[::-1]
    for n in even_sample(near[: 8 * EARLIER], EARLIER).tolist():
        yield rays_of(scans[n].thinned().frame, poses[n]), poses[n, :3, 3]
