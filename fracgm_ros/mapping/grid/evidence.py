"""What stands on the ground: for each cell that was hit, the evidence in the order of time.

A scan that hits a cell adds to its log odds, and one that sees through it takes from them. They are
bounded both ways, so a few scans outweigh any past: a door opens, a crate is set down, and someone
who walks by never counts. Seeing through is judged strictly, by rays on both sides of the thing and
at the heights where it was hit, so that rays over a table or along a wall take nothing away.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from fracgm_ros.cloud.ray_planes import angle_of
from fracgm_ros.compute.jit import helper, kernel
from fracgm_ros.geometry import Array
from fracgm_ros.mapping.grid.fan import (
    BINS,
    LAYERS,
    extent,
    fan_of,
    is_hidden,
    note_farthest,
    passed,
)
from fracgm_ros.mapping.grid.ground import (
    LEVEL,
    NEAR,
    RANGE_BIN,
    STOREY,
    Ground,
    ground_at,
    least_height,
)
from fracgm_ros.mapping.grid.morphology import dilated
from fracgm_ros.mapping.grid.obstacles import DOUBTFUL, OBSTACLE, PARTS, cells_under, keys_of
from fracgm_ros.mapping.grid.window import REACH, ScanWindow

# The bounds of the log odds: three hits bring a thing back, and four clear views remove it.
LEAST_ODDS, MOST_ODDS = -2.5, 4.0
# The weight of a ray through something flat, such as a table's top, which it may miss by a hair.
FLAT_WEIGHT = 0.3
# A near ray has full weight once a square of so many cells has not answered for so many scans.
SILENT, QUIET = 7, 4
# Metres up to which a thing is taken to stand on the ground, as a pallet does.
LOW = 0.3
# Radians within which two rays come along the same line.
SAME_LINE = 0.025
# Columns of a hit: its place, its height over the ground, the ground's, its range, and its weight.
_X, _Y, _HEIGHT, _LEVEL, _RANGE, _WEIGHT = range(6)


def weigh_scans(
    known: Array,
    window: ScanWindow,
    ground: Ground,
    driven: dict[int, float],
    earlier: Iterable[tuple[Array, Array]],
    cell: float,
) -> Array:
    """Return the `known` obstacles of a window with the evidence of new scans, in order of key.

    Args:
        driven: for the number of each new scan in the window, the metres that the robot had come.
        earlier: rays and origins, in the map, of scans that may have seen through what is new.
        cell: the edge of an obstacle's cell.
    """
    corner, (least, most), hits = window.cell * window.corner, ground.heights, {}
    for n in driven:
        scan = window.rays[n], window.carried[n], window.origins[n]
        hits[n] = _hits(*scan, ground.cells, ground.noise, least, most, window.is_2d)
        hits[n][:, :2] += corner
    obstacles, rows = _with_cells(known, [each[:, :2] for each in hits.values()], cell)
    is_new, last_answers = obstacles["hits"] == 0, np.full(window.shape, -QUIET, np.int16)
    origins = {n: window.origins[n] + (*corner, 0.0) for n in driven}
    fans = {n: fan_of(window.rays[n]) for n in driven}
    # All hits are placed first, so that the scans before a hit can tell that it is new.
    for n, own in zip(driven, rows, strict=True):
        last_answers[window.cells_of(hits[n][:, :2] - corner)] = n
        _place(obstacles, own, hits[n], *fans[n], origins[n], driven[n], most, window.is_2d)
    under = cells_under(obstacles, window)
    silent_from = dilated(last_answers, SILENT)[under] + QUIET
    levels = np.zeros(len(obstacles), np.float32) if window.is_2d else ground.cells[(*under, LEVEL)]
    model = ground.noise, least, 0.0 if window.is_2d else most / LAYERS
    new, is_never = obstacles[is_new], np.zeros(len(obstacles), bool)
    for rays, origin in earlier if len(new) else ():
        (fan, starts), no_hits = fan_of(rays), np.full(len(new), -1.0)
        _weigh(new, no_hits, is_never, levels[is_new], fan, starts, origin, *model)
    obstacles[is_new] = new
    for n, own in zip(driven, rows, strict=True):
        (fan, starts), gains = fans[n], np.full(len(obstacles), -1.0)
        gains[own] = 0.0
        gains[own[hits[n][:, _WEIGHT] > 0]] = 1.0
        _weigh(obstacles, gains, silent_from <= n, levels, fan, starts, origins[n], *model)
    return obstacles


def _with_cells(known: Array, hits: list[Array], cell: float) -> tuple[Array, list[Array]]:
    """Return obstacles that include the cells of each scan's (N, 2) hits, and each hit's row."""
    cells, parts = np.divmod(
        np.floor(np.concatenate(hits).T * (PARTS / cell)).astype(np.int64), PARTS
    )
    keys, numbers = np.unique(np.append(known["key"], keys_of(*cells)), return_inverse=True)
    obstacles, rows = np.zeros(len(keys), OBSTACLE), numbers[len(known) :]
    obstacles["key"], obstacles["range"] = keys, np.inf
    obstacles[numbers[: len(known)]] = known
    bits = np.uint64(1) << (PARTS * parts[1] + parts[0]).astype(np.uint64)
    np.bitwise_or.at(obstacles["parts"], rows, bits)
    return obstacles, np.split(rows, np.cumsum([len(each) for each in hits])[:-1])


@kernel
def _hits(
    rays: Array,
    carried: int,
    origin: Array,
    cells: Array,
    noise: Array,
    least: float,
    most: float,
    is_2d: bool,
) -> Array:
    """Return the (N, 6) ends of the rays that met an obstacle. From row `carried` on, they have no
    weight."""
    hits, count = np.empty((len(rays), 6)), 0
    for i in range(len(rays)):
        x, y, height, level = origin[0] + rays[i, 0], origin[1] + rays[i, 1], 0.0, origin[2]
        if not 0 < rays[i, 3] < REACH:
            continue
        if not is_2d:
            level, gap = ground_at(cells, x, y)
            height = origin[2] + rays[i, 2] - level
            if not least_height(least, noise, rays[i, 3], gap) < height < most:
                continue
        hits[count, _X], hits[count, _Y], hits[count, _HEIGHT] = x, y, height
        hits[count, _WEIGHT] = i < carried
        hits[count, _LEVEL], hits[count, _RANGE], count = level, rays[i, 3], count + 1
    return hits[:count]


@kernel
def _place(
    obstacles: Array,
    rows: Array,
    hits: Array,
    fan: Array,
    starts: Array,
    origin: Array,
    driven: float,
    most: float,
    is_2d: bool,
) -> None:
    """Add one scan's hits to the shapes of the obstacles in their `rows`."""
    layers, highest = np.zeros(len(obstacles), np.uint64), np.empty(len(obstacles), np.int64)
    for i in range(len(hits)):
        if not layers[rows[i]] or hits[i, _HEIGHT] > hits[highest[rows[i]], _HEIGHT]:
            highest[rows[i]] = i
        layers[rows[i]] |= _layers(hits[i, _HEIGHT], hits[i, _LEVEL] - origin[2], 0.0, most)
    for i in range(len(hits)):
        if highest[rows[i]] != i:
            continue
        it, height, distance = obstacles[rows[i]], hits[i, _HEIGHT], hits[i, _RANGE]
        bearing = angle_of(hits[i, _Y] - origin[1], hits[i, _X] - origin[0])
        if not it["hits"]:
            it["bearing"], it["first"] = bearing, driven
        turn = _between_lines(bearing, it["bearing"])
        if abs(turn) > it["spread"]:
            wider = (abs(turn) - it["spread"]) / 2
            it["bearing"] += math.copysign(wider, turn)
            it["spread"] += wider
        it["hits"], it["last"], it["top"] = it["hits"] + 1, driven, max(it["top"], height)
        it["x"] += (hits[i, _X] - it["x"]) / it["hits"]
        it["y"] += (hits[i, _Y] - it["y"]) / it["hits"]
        if distance < it["range"]:
            it["level"], it["range"] = hits[i, _LEVEL], distance
        ground = hits[i, _LEVEL] - origin[2]
        depth, width = extent(fan, starts, bearing, ground + height, distance)
        it["width"], it["is_upright"] = (
            max(it["width"], width),
            it["is_upright"] or depth > 0 or is_2d,
        )
        filled = layers[rows[i]] | _layers(height, ground, height if height < LOW else depth, most)
        it["lasting"] |= it["layers"] & filled
        it["layers"] |= filled


@helper
def _layers(height: float, ground: float, depth: float, most: float) -> np.uint64:
    """Return the bits from the layer behind a hit's surface down by `depth`. That layer is under
    the hit, unless the hit is above the sensor, which is -`ground` high."""
    per_metre = LAYERS / (most + 1e-9)
    high = min(max(height * per_metre + (1 if height + ground > 0 else -1), 0.0), LAYERS - 1)
    low = min(max((height - depth) * per_metre, 0.0), high) if depth else high
    return (np.uint64(2) << np.uint64(high)) - (np.uint64(1) << np.uint64(low))


@kernel
def _weigh(
    obstacles: Array,
    gains: Array,
    is_silent: Array,
    levels: Array,
    fan: Array,
    starts: Array,
    origin: Array,
    noise: Array,
    least: float,
    layer_height: float,
) -> None:
    """Let one scan add to each obstacle's evidence. `gains` is the weight of its hit, or -1, and
    `levels` the ground's height by this scan's stretch. A 2D scan has no `layer_height`."""
    farthest = np.zeros(BINS, np.float32)
    note_farthest(fan, starts, farthest)
    for i in range(len(obstacles)):
        it = obstacles[i]
        if gains[i] >= 0:
            # What travels with the sensor is the robot itself, where there was nothing before.
            gain = 1.0 if it["log_odds"] > DOUBTFUL else gains[i]
            it["log_odds"] = min(it["log_odds"] + gain, MOST_ODDS)
            it["is_glint"] = it["is_passed"]
            continue
        x, y = it["x"] - origin[0], it["y"] - origin[1]
        distance, bearing = math.sqrt(x * x + y * y), angle_of(y, x)
        is_gone = it["log_odds"] <= LEAST_ODDS and it["spread"] >= np.float32(math.pi)
        if is_gone or not 0 < distance < REACH or is_hidden(farthest, bearing, distance):
            continue
        level = levels[i] if layer_height else origin[2]
        if abs(level - it["level"]) > STOREY:
            continue
        # Someone who has brushed against a thing must not take it along.
        layers = it["lasting"] if it["lasting"] and it["log_odds"] > 2 else it["layers"]
        weight = 1.0 if it["is_upright"] else FLAT_WEIGHT
        if is_silent[i] and distance < NEAR:
            weight, layers = 1.0, layers | layers << np.uint64(1) | layers >> np.uint64(1)
        # A ray may be higher than it seems. And where two grounds disagree, it must pass by both.
        doubt, sure = 2 * noise[int(distance / RANGE_BIN)], 1.0
        for k in range(2 if abs(level - it["level"]) > least else 1):
            sensor_height = origin[2] - (it["level"] if k else level) + doubt
            heights = sensor_height, least / 2 + doubt, layer_height
            sure = min(sure, passed(fan, starts, bearing, distance, it["width"], layers, heights))
        if sure:
            it["log_odds"], it["is_passed"] = max(it["log_odds"] - weight * sure, LEAST_ODDS), True
            if abs(_between_lines(bearing, it["bearing"])) < max(it["spread"] / 2, SAME_LINE):
                it["spread"], it["is_glass"] = math.pi, False


@helper
def _between_lines(one: float, other: float) -> float:
    """Return the angle from the line along the `other` bearing to that along the first."""
    return (one - other + math.pi / 2) % math.pi - math.pi / 2
