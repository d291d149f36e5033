"""Whether two clouds differ in scale: by a unit of length, or by a little."""

from __future__ import annotations

import math

from fracgm_ros.icp.alignment import Alignment
from fracgm_ros.icp.scale import fit_scale
from fracgm_ros.validation.verdict import Verdict

UNITS = {
    25.4: "millimetres and inches",
    39.37: "inches and metres",
    100.0: "centimetres and metres",
    1000.0: "millimetres and metres",
}
# A scan and its map differ in size too, but hardly by this factor in the spacing of their points.
MIN_UNIT_FACTOR = 12.0
# A scale error that is larger than this is no sensor's. To be believed, its correction must give
# so many times the inliers.
MAX_SCALE_ERROR, MIN_GAIN = 0.04, 1.3


def name_unit_mismatch(sizes: tuple[float, float], spacings: tuple[float, float]) -> str | None:
    """Return a reason if one cloud is many times as large as the other, and as coarse.

    Both tuples are of source and target.
    """
    factor, coarser = sizes[1] / sizes[0], spacings[1] / spacings[0]
    if min(factor, coarser) < MIN_UNIT_FACTOR and max(factor, coarser) > 1 / MIN_UNIT_FACTOR:
        return None
    larger, smaller = ("target", "source") if factor > 1 else ("source", "target")
    times = max(factor, 1 / factor)
    unit = min(UNITS, key=lambda unit: abs(math.log(times / unit)))
    return (
        f"different scales: the {larger} is about {times:.0f} times as large as the {smaller}; if "
        f"their units are {UNITS[unit]}, divide the {larger} by {unit:g}"
    )


def validate_scale(alignment: Alignment) -> Verdict | None:
    """Return a rejection if the source would fit much better at another scale."""
    scale, gain = fit_scale(alignment.pair, alignment.pose, MAX_SCALE_ERROR / 4)
    if abs(math.log(scale)) < MAX_SCALE_ERROR or gain < MIN_GAIN:
        return None
    return Verdict(
        0.0,
        f"different scales: the source fits far better if it is multiplied by {scale:.2f}; check "
        "the size of the model, and the calibration of the sensor",
        probability=0.0,
    )
