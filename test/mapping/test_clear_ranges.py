"""How far rays have passed each pixel, against brute force."""

import numpy as np
import pytest

from fracgm_ros.cloud.range_image import draw
from fracgm_ros.mapping.moved import WIDEST, clear_ranges


def by_brute_force(image, row, column, is_2d):
    rows, columns = np.nonzero(image)
    down, right = rows - row, np.where(is_2d, 0, columns - column)
    for reach in range(1, WIDEST + 1):
        inside = np.maximum(abs(down), abs(right)) <= reach
        sides = {(a, b) for a, b in np.sign([down, right]).T[inside] if a and (b or is_2d)}
        if len(sides) == (2 if is_2d else 4):
            return image[rows[inside], columns[inside]].min()
    return 0.0


@pytest.mark.parametrize(("is_2d", "count"), [(False, 2000), (False, 20000), (True, 100)])
def test_a_pixel_is_clear_up_to_the_shortest_ray_around_it(is_2d, count):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(count, 3)) * (5, 5, 0 if is_2d else 3)
    images = np.append(0, np.linalg.norm(points, axis=1))[draw(points, np.zeros(3), 0.0)]
    pixels = rng.integers(0, images.shape, (600, 3))
    pixels[:, 2] = images.shape[2] // 2 if is_2d else pixels[:, 2]
    expected = [by_brute_force(images[face], row, column, is_2d) for face, row, column in pixels]
    assert 0 < np.count_nonzero(expected) < len(expected)
    np.testing.assert_allclose(clear_ranges(points, is_2d)[tuple(pixels.T)], expected, rtol=1e-6)
