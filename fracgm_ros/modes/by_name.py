"""The class for each value of the ``mode`` parameter."""

from __future__ import annotations

from fracgm_ros.modes.correspondences import CorrespondenceMode
from fracgm_ros.modes.localize import LocalizeMode
from fracgm_ros.modes.mapping import MappingMode
from fracgm_ros.modes.mode import Mode
from fracgm_ros.modes.pair import PairMode
from fracgm_ros.modes.sequential import SequentialMode

MODES: dict[str, type[Mode]] = {
    "pair": PairMode,
    "sequential": SequentialMode,
    "correspondences": CorrespondenceMode,
    "localize": LocalizeMode,
    "map": MappingMode,
}
