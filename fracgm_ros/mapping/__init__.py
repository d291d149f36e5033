"""Making a map: key frames, loop closure, and the files that it is saved as."""

from fracgm_ros.mapping.mapper import Mapper

__all__ = ["Mapper"]
