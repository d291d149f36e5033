"""The floor of a whole map: each cell's best verdict so far, and the state that it is drawn in."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from fracgm_ros.geometry import Array
from fracgm_ros.io.occupancy_grid import FREE, OCCUPIED, UNKNOWN
from fracgm_ros.mapping.grid.ground import NEAR, STOREY
from fracgm_ros.mapping.grid.morphology import dilated, eroded, opened

# A cell's verdict. The ground has returned rays where it is SEEN, and all around where it is
# FILLED. The robot, or a 2D scanner's ray, has gone over what is CROSSED. It ends at an EDGE.
NOTHING, FILLED, SEEN, CROSSED, EDGE = range(5)
FLOOR = np.dtype(
    [
        ("verdict", np.int8),
        ("is_driven", np.bool_),  # whether the robot has been on it, or stood next to it
        ("level", np.float32),  # the ground's height
        ("range", np.float32),  # the least from which it was judged
    ],
    align=True,
)
# Cells: the side of the smallest gap between returns that is not filled.
CLOSING = 7
# The factor by which a view may be farther than one that showed an edge, and still undo it.
AS_NEAR = 1.25


def merge_floors(floor: Array, new: Array) -> int:
    """Let a new verdict stand unless the old is from nearer. Count the cells on two storeys."""
    judged = np.nonzero(new["verdict"])
    old, new = floor[judged], new[judged]
    floor["is_driven"][judged] = new["is_driven"] = old["is_driven"] | new["is_driven"]
    is_seen_twice = (old["verdict"] == SEEN) & (new["verdict"] == SEEN)
    storeys = np.count_nonzero(is_seen_twice & (np.abs(new["level"] - old["level"]) > STOREY))
    is_better = (old["verdict"] == NOTHING) | (new["range"] <= np.maximum(old["range"], NEAR))
    is_better &= (old["verdict"] < SEEN) | (new["verdict"] != FILLED)
    is_better &= (old["verdict"] != EDGE) | (new["range"] < AS_NEAR * old["range"])
    floor[tuple(each[is_better] for each in judged)] = new[is_better]
    return int(storeys)


def states_of(floor: Array, is_occupied: Array, is_covered: Array) -> Array:
    """Return the state of each cell of `FLOOR`, given those that obstacles stand in or hang over.

    A gap in the floor's returns that touches an obstacle may be its inside, whose far side was not
    seen. Ground that borders on the unknown may end within its last cell; before a wide unknown,
    which may be a drop, within its last two, since ranges have noise. And ground is free only if
    it is joined to the robot's path, which may lie outside these cells.
    """
    verdicts, is_beside = floor["verdict"].copy(), dilated(is_occupied, 3)
    is_gap = opened(verdicts <= FILLED, 3)
    is_hidden = is_beside & is_gap
    for _ in range(CLOSING):
        is_hidden = dilated(is_hidden, 3) & is_gap
    is_unknown = is_hidden | (verdicts == NOTHING)
    is_wide = eroded(is_unknown & ~dilated(is_occupied, 5), 5)
    is_rim = dilated(is_unknown & ~is_occupied, 3) | dilated(is_wide, 9)
    is_unknown |= is_rim & ~is_beside & (verdicts != CROSSED)
    is_free = ~(is_unknown | is_covered | (verdicts == EDGE))
    parts, count = ndimage.label(is_free & ~is_occupied)
    is_reached = np.zeros(count + 1, bool)
    for starts in parts[floor["is_driven"]], parts[[0, -1]], parts[:, [0, -1]]:
        is_reached[starts] = True
    is_reached[0] = False
    is_free &= dilated(is_reached[parts], 3)
    states = np.where(is_free, np.int8(FREE), np.int8(UNKNOWN))
    states[verdicts == EDGE] = OCCUPIED
    return states
