import gzip

import numpy as np
import pytest

from benchmarks.false_loops import street_graph
from fracgm_ros.errors import InputError
from fracgm_ros.io.g2o import read_g2o, write_g2o

PLANAR = "EDGE_SE2 10 30 1 2 0.5 11 1 2 22 3 33\n"
SPATIAL = "EDGE_SE3:QUAT 0 1 1 2 3 0 0 0.6 0.8 " + "1 0 0 0 0 2 1 0 0 0 0 1 0 0 0 8 0 0 8 0 8\n"


def read(tmp_path, content, **options):
    (tmp_path / "a.g2o").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_g2o(tmp_path / "a.g2o", **options)


@pytest.mark.parametrize(("size", "name"), [(3, "a.g2o"), (6, "a.g2o.gz")])
def test_a_graph_comes_back_as_it_was_written(size, name, tmp_path):
    graph = street_graph(150, size, seed=0)
    write_g2o(tmp_path / name, graph)
    for found, expected in zip(read_g2o(tmp_path / name), graph, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_ids_are_numbered_in_order_and_information_is_the_upper_triangle(tmp_path):
    graph = read(tmp_path, f"# a\r\nVERTEX_SE2 30 1 2 0,5\nVERTEX_SE2 10 0 0 0\nFIX 10\n\n{PLANAR}")
    assert graph.edges.tolist() == [[0, 1]]
    assert graph.poses.tolist() == [[0, 0, 0], [1, 2, 0.5]]
    assert graph.information.tolist() == [[[11, 1, 2], [1, 22, 3], [2, 3, 33]]]


def test_the_information_of_a_quaternion_becomes_that_of_an_angle(tmp_path):
    graph = read(tmp_path, SPATIAL)
    assert graph.poses is None
    np.testing.assert_allclose(graph.measurements[0, :2], [[0.28, -0.96, 0, 1], [0.96, 0.28, 0, 2]])
    assert graph.information[0, 5].tolist() == [1, 0, 0, 0, 0, 2]
    assert read(tmp_path, SPATIAL, half_angles=False).information[0, 5, 5] == 8


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (PLANAR + PLANAR[:20], "line 2: EDGE_SE2 needs 11"),
        (PLANAR.replace("22", "nan"), "line 1"),
        (PLANAR + SPATIAL, "line 1 is 'EDGE_SE2'"),
        (PLANAR + "EDGE_SE2_XY 0 1 1 1 1 0 1\n", "line 2 is 'EDGE_SE2_XY'"),
        ("VERTEX_SE2 0 0 0 0\n", "no edges"),
        (SPATIAL.replace("0.6 0.8", "0 0"), "unit length"),
        (gzip.compress(PLANAR.encode())[:-9], "truncated"),
    ],
    ids=range(7),
)
def test_refusals_name_the_cause(content, cause, tmp_path):
    with pytest.raises(InputError, match=f"a.g2o: .*{cause}"):
        read(tmp_path, content)
