"""The grid of a growing map costs what has changed, and is the one that would be saved."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from fracgm_ros import Mapper
from fracgm_ros.geometry import rigid
from fracgm_ros.mapping.grid import drawing, morphology, tiles
from fracgm_ros.mapping.grid.ground import Heights
from fracgm_ros.mapping.live_grid import LiveGrid
from fracgm_ros.simulation import buildings
from fracgm_ros.simulation.lidar import Lidar, drive

HEIGHTS = Heights(0.08, 0.0)


@pytest.fixture(scope="module", params=["2D", "3D"])
def stages(request):
    """A map after every 30 scans of most of a lap."""
    lidar = Lidar(1, 360, (0, 0), 8.0) if request.param == "2D" else Lidar(16, 180, (-25, 25), 12.0)
    mapper, stages = Mapper(), []
    for number, scan in enumerate(drive(buildings.offices(), 210, lidar, speed=3.0), 1):
        mapper.add(scan.points, scan.stamp)
        stages += [mapper._builder.finish()] * (number % 30 == 0)
    return stages


def test_an_update_draws_only_the_latest_scans_unless_a_loop_has_moved_the_map(stages, monkeypatch):
    live, weighed, weigh = LiveGrid(), [], drawing.weigh_scans

    def counting(known, window, ground, driven, *rest):
        weighed[-1] += len(driven)
        return weigh(known, window, ground, driven, *rest)

    def update(found):
        weighed.append(0)
        return live.update(found, 0.05, HEIGHTS)[0].grid

    monkeypatch.setattr(drawing, "weigh_scans", counting)
    grid, last = [update(found) for found in stages][-1], stages[-1]
    assert max(weighed) <= 3 * drawing.STRETCH < len(last.grid_scans)
    whole = replace(last, resolution=0.05).drawn.grid
    assert grid.origin == whole.origin
    assert np.mean(grid.cells != whole.cells) < 0.002

    shifted = update(last.moved(rigid(None, (1, 0, 0))))
    assert weighed[-1] == len(last.grid_scans)
    assert shifted.origin[0] == pytest.approx(grid.origin[0] + 1, abs=0.11)


def test_a_grid_with_too_many_cells_gets_larger_ones_and_says_so(stages, monkeypatch):
    for module in drawing, tiles:
        monkeypatch.setattr(module, "MAX_CELLS", 20_000)
    drawn = replace(stages[0], resolution=0.05).drawn
    assert drawn.grid.cells.size <= 20_000
    assert f"the cells are {drawn.grid.resolution:g} m, not 0.05 m" in drawn.remarks[0]


@pytest.mark.parametrize("side", [3, 7])
def test_morphology_is_scipys(side):
    values = np.random.default_rng(side).normal(size=(40, 50))
    for each in values, values > 1.5, values > -1.5:
        np.testing.assert_array_equal(
            morphology.dilated(each, side), ndimage.maximum_filter(each, side)
        )
        np.testing.assert_array_equal(
            morphology.eroded(each, side), ndimage.minimum_filter(each, side)
        )
    sums = 9 * ndimage.uniform_filter(values, 3, mode="constant")
    np.testing.assert_allclose(morphology.summed(values), sums, atol=1e-12)
