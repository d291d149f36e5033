import struct

import numpy as np
import pytest
from scipy.spatial import ConvexHull, cKDTree
from scipy.spatial.transform import Rotation

from fracgm_ros import read_cloud, register
from fracgm_ros.errors import InputError
from fracgm_ros.geometry import pose_error, rigid, transform_points
from fracgm_ros.io.cloud_files import read_rows
from fracgm_ros.io.maps import read_map
from fracgm_ros.io.point_fields import read_fields


def hull(points):
    """Return a convex body's vertices, its triangles facing outward, and their planes."""
    body = ConvexHull(points)
    a, b, c = points[body.simplices.T]
    outward = np.einsum("ni,ni->n", np.cross(b - a, c - a), body.equations[:, :3]) > 0
    return points, np.where(outward[:, None], body.simplices, body.simplices[:, ::-1]), body


def on_ellipsoid(count):
    directions = np.random.default_rng(count).normal(size=(count, 3))
    points = directions / np.linalg.norm(directions, axis=1, keepdims=True) * [60, 40, 30]
    return points.astype(np.float32).astype(float)


def lines(start, rows):
    return "".join(f"{start}{' '.join(map(str, row))}\n" for row in rows)


def binary_stl(vertices, faces, title=b"solid part"):
    facets = [struct.pack("<12fH", 0, 0, 0, *vertices[face].ravel(), 0) for face in faces]
    return title.ljust(80) + struct.pack("<I", len(faces)) + b"".join(facets)


def text_stl(vertices, faces):
    loops = (lines("  vertex ", vertices[face]) for face in faces)
    facets = "".join(f"facet normal 0 0 0\n outer loop\n{v} endloop\nendfacet\n" for v in loops)
    return f"solid part\n{facets}endsolid part\n".encode()


def obj(vertices, faces):
    return (lines("v ", vertices) + lines("f ", [np.add(face, 1) for face in faces])).encode()


def textured_obj(vertices, faces):
    corners = [[f"{k - len(vertices)}/1/1" for k in face] for face in faces]
    coloured = lines("v ", np.c_[vertices, np.ones_like(vertices)])
    text = f"# é\nmtllib a.mtl\n{coloured}vt 0 0\nvn 0 0 1\n" + lines("f \\\n", corners)
    return text.replace("\n", "\r\n").encode("utf-16")


def ply(vertices, faces, encoding="ascii"):
    header = (
        f"ply\nformat {encoding} 1.0\nelement vertex {len(vertices)}\n"
        + lines("property double ", "xyz")
        + f"element face {len(faces)}\nproperty uchar flags\n"
        + "property list uchar int vertex_indices\nend_header\n"
    )
    if encoding == "ascii":
        return (header + lines("", vertices) + lines("7 ", [[len(f), *f] for f in faces])).encode()
    rows = [struct.pack(f">BB{len(face)}i", 7, len(face), *face) for face in faces]
    return header.encode() + vertices.astype(">f8").tobytes() + b"".join(rows)


WRITERS = {
    "binary.stl": binary_stl,
    "text.STL": text_stl,
    "plain.obj": obj,
    "textured.obj": textured_obj,
    "text.ply": ply,
    "binary.ply": lambda *mesh: ply(*mesh, "binary_big_endian"),
}
VERTICES, FACES, BODY = hull(on_ellipsoid(14))


def saved(folder, name, content):
    (folder / name).write_bytes(content)
    return folder / name


@pytest.mark.parametrize("name", WRITERS)
def test_a_coarse_mesh_gives_even_samples_with_outward_normals(name, tmp_path):
    path = saved(tmp_path, name, WRITERS[name](VERTICES, FACES))
    points, fields = read_cloud(path), read_fields(path)
    heights = points[::7] @ BODY.equations[:, :3].T + BODY.equations[:, 3]
    faces = heights.argmax(axis=1)
    np.testing.assert_allclose(heights.max(axis=1), 0, atol=1e-9)
    normals = np.column_stack([fields[axis] for axis in ("nx", "ny", "nz")])[::7]
    np.testing.assert_allclose(normals, BODY.equations[faces, :3], atol=1e-6)
    a, b, c = VERTICES[FACES.T]
    areas = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2
    np.testing.assert_allclose(np.bincount(faces) / len(faces), areas / BODY.area, atol=1e-4)
    np.testing.assert_allclose(points.mean(axis=0), areas @ (a + b + c) / 3 / BODY.area, atol=0.02)
    assert sorted(read_rows(path).tolist()) == sorted(VERTICES.tolist())


@pytest.mark.parametrize("name", ["binary.stl", "plain.obj", "binary.ply"])
def test_a_dense_mesh_gives_its_vertices(name, tmp_path):
    vertices, faces, _ = hull(on_ellipsoid(12_000))
    path = saved(tmp_path, name, WRITERS[name](vertices, faces))
    points = read_cloud(path)
    if name.endswith("stl"):
        points, vertices = np.unique(points, axis=0), np.unique(vertices, axis=0)
    np.testing.assert_array_equal(points, vertices)
    assert read_fields(path) == {}


def test_large_faces_are_sampled_beside_a_finely_meshed_detail(tmp_path):
    knob, faces, _ = hull(on_ellipsoid(12_000))
    content = obj(np.vstack([VERTICES, knob / 20 + 70]), np.vstack([FACES, faces + len(VERTICES)]))
    points = read_map(saved(tmp_path, "a.obj", content))
    assert cKDTree(points[::10]).query(VERTICES[FACES].mean(axis=1))[0].max() < 1


@pytest.mark.parametrize("name", ["plain.obj", "text.ply", "binary.ply"])
@pytest.mark.parametrize("first", [0, 3, 5])
def test_a_concave_face_is_covered_once_and_its_notch_not_at_all(name, first, tmp_path):
    outline = np.array([[0, 0], [3, 0], [3, 3], [2, 3], [2, 1], [1, 1], [1, 3], [0, 3]], float)
    turn = Rotation.random(random_state=first)
    vertices = turn.apply(np.c_[outline, np.ones(8)])
    faces = [np.roll(np.arange(8), -first), [0, 0, 1]]
    points = turn.inv().apply(read_cloud(saved(tmp_path, name, WRITERS[name](vertices, faces))))
    shares = np.histogram2d(*points.T[:2], 3, [[0, 3], [0, 3]])[0] / len(points)
    np.testing.assert_allclose(7 * shares, [[1, 1, 1], [1, 0, 0], [1, 1, 1]], atol=0.01)


def test_a_scan_of_one_side_is_registered_to_the_model(tmp_path):
    rng = np.random.default_rng(0)
    eye = np.array([200.0, 150, 250])
    rays = rng.uniform(-60, 60, (60_000, 3)) - eye
    with np.errstate(divide="ignore"):
        slopes = rays @ BODY.equations[:, :3].T
        crossings = -(BODY.equations @ [*eye, 1]) / slopes
    enter = np.where(slopes < 0, crossings, 0).max(axis=1)
    hits = enter < np.where(slopes > 0, crossings, np.inf).min(axis=1)
    truth = rigid(Rotation.random(random_state=0).as_matrix(), eye)
    scan = transform_points(np.linalg.inv(truth), eye + (enter[:, None] * rays)[hits])
    model = read_cloud(saved(tmp_path, "a.stl", binary_stl(VERTICES, FACES)))
    result = register(scan + rng.normal(0, 0.1, scan.shape), model)
    angle, distance = pose_error(result.transform, truth)
    assert angle < 0.3
    assert distance < 2


@pytest.mark.parametrize("name", ["binary.stl", "text.STL", "text.ply", "binary.ply"])
def test_a_cut_anywhere_is_refused(name, tmp_path):
    content = WRITERS[name](VERTICES, FACES)
    for size in [3, 83, 84, *np.random.default_rng(0).integers(len(content) - 20, size=30)]:
        with pytest.raises(InputError, match=name):
            read_cloud(saved(tmp_path, name, content[:size]))


@pytest.mark.parametrize("name", WRITERS)
def test_damage_raises_nothing_but_input_errors(name, tmp_path, monkeypatch):
    monkeypatch.setattr("fracgm_ros.io.mesh.SAMPLES", 100)
    rng, refused = np.random.default_rng(1), 0
    for _ in range(100):
        content = bytearray(WRITERS[name](VERTICES, FACES))
        for position in rng.integers(len(content), size=4):
            content[position] = rng.choice([*b"09 -\nx", 0, 127, 255])
        try:
            assert np.isfinite(read_cloud(saved(tmp_path, name, content))).all()
        except InputError:
            refused += 1
    assert refused or name == "binary.stl"


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.stl", bytes(80) + b"\xff" * 54, "claims 4294967295 triangles, but it holds 1"),
        ("a.stl", bytes(84), "no points"),
        ("a.stl", binary_stl(VERTICES, FACES) + b"x" * 100, "contradicts itself"),
        ("a.stl", b"<html>Not found</html>", "no STL file"),
        ("a.stl", text_stl(VERTICES, [[0, 1, 2], [0, 1]]), "before line 13 is no triangle"),
        ("a.obj", obj(VERTICES, [[0, 1, 2], [0, 1, 14]]), "face 2 .* its 14 vertices"),
        ("a.obj", obj(VERTICES, [[-1, 1, 2]]), "face 1"),
        ("a.obj", b"v 1 2 3\nv 1 2\n", "line 2: a vertex needs three"),
        ("a.obj", b"v 1 2 3\nf 1 1", "line 2: a face needs three"),
        ("a.obj", b"v 1 2 3\nsurf 0 1 0 1 1\n", "free-form"),
        ("a.obj", b"\x64\x86\x03\0\0\0", "binary data"),
        ("a.ply", ply(VERTICES, [[0, 1, 99]]), "face 1"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(name, content, cause, tmp_path):
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        read_cloud(saved(tmp_path, name, content))


@pytest.mark.parametrize("name", ["a.stl", "a.obj"])
def test_a_huge_file_is_refused_unread(name, tmp_path):
    with (tmp_path / name).open("wb") as file:
        file.truncate(10**9)
    with pytest.raises(InputError, match="1000 MB, past the limit"):
        read_cloud(tmp_path / name)


def test_a_model_beside_the_tiles_of_a_map_is_no_tile(tmp_path):
    np.save(tmp_path / "tile.npy", VERTICES)
    saved(tmp_path, "robot.stl", binary_stl(VERTICES, FACES))
    np.testing.assert_array_equal(read_map(tmp_path), VERTICES)
