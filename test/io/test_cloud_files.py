import csv
import io
import struct

import numpy as np
import pytest

from fracgm_ros import read_cloud
from fracgm_ros.errors import InputError
from fracgm_ros.io.cloud_files import read_rows
from fracgm_ros.io.cloud_writers import write_cloud

POINTS = np.random.default_rng(0).normal(size=(300, 3)).round(4) + np.array([512767, 5403707, 356])
XYZ = "property double x\nproperty double y\nproperty double z\n"


def text(points):
    return "".join(f"{x} {y} {z}\n" for x, y, z in points).encode()


def ply(encoding, body, count=300, properties=XYZ, before="", after=""):
    elements = f"{before}element vertex {count}\n{properties}{after}"
    return f"ply\nformat {encoding} 1.0\ncomment é\n{elements}end_header\n".encode() + body


def pcd(encoding, body, count=300, fields="x y z\nSIZE 8 8 8\nTYPE F F F"):
    header = f"FIELDS {fields}\nWIDTH {count}\nHEIGHT 1\nPOINTS {count}\nDATA {encoding}\n"
    return header.encode() + body


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def lzf_literals(data):
    runs = [data[start : start + 32] for start in range(0, len(data), 32)]
    packed = b"".join(bytes([len(run) - 1]) + run for run in runs)
    return struct.pack("<II", len(packed), len(data)) + packed


FACES = "element face 2\nproperty list uchar int vertex_indices\n"
FACE_BYTES = struct.pack(">B3iB4i", 3, 0, 1, 2, 4, 0, 1, 2, 3)
PADDED = "_ Z Y X\nSIZE 1 8 8 8\nTYPE U F F F\nCOUNT 8 1 1 1"
WITH_LIST = "property list uchar int seen\n" + XYZ
FILES = {
    "ascii.ply": ply("ascii", text(POINTS) + b"3 0 1 2\n4 0 1 2 3\n", after=FACES),
    "lists.ply": ply("ascii", b"".join(b"2 7 7 " + text([p]) for p in POINTS), 300, WITH_LIST),
    "little.PLY": ply("binary_little_endian", POINTS.tobytes()),
    "big.ply": ply("binary_big_endian", POINTS.astype(">f8").tobytes() + FACE_BYTES, after=FACES),
    "late.ply": ply("binary_big_endian", FACE_BYTES + POINTS.astype(">f8").tobytes(), before=FACES),
    "misnamed.txt": ply("binary_little_endian", POINTS.tobytes()),
    "ascii.pcd": pcd("ascii", text(POINTS)),
    "notepad.pcd": pcd("ascii", text(POINTS)).decode().replace("\n", "\r\n").encode("utf-16"),
    "binary.pcd": pcd("binary", np.c_[POINTS, POINTS[:, 0]][:, ::-1].tobytes(), fields=PADDED),
    "packed é.pcd": pcd("binary_compressed", lzf_literals(POINTS.T.tobytes())),
    "plain.npy": npy(np.c_[POINTS, np.ones(300)]),
    "image.npy": npy(POINTS.reshape(10, 30, 3)),
    "fields.npy": npy(np.rec.fromarrays(POINTS.T[::-1], names="z,y,x")),
    "counted.pts": b"300\n" + text(POINTS),
}


def read(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    return read_cloud(tmp_path / name)


@pytest.mark.parametrize("name", FILES)
def test_utm_points_come_back_exactly(name, tmp_path):
    points = read(tmp_path, name, FILES[name])
    assert points.dtype == np.float64
    np.testing.assert_array_equal(points, POINTS)


@pytest.mark.parametrize("name", FILES)
def test_a_cut_anywhere_is_refused_in_one_line(name, tmp_path):
    content = FILES[name]
    # A cut within the very last number of a text file leaves another valid file.
    for size in [0, 3, 30, 90, *np.random.default_rng(1).integers(len(content) - 20, size=20)]:
        with pytest.raises(InputError, match=name) as caught:
            read(tmp_path, name, content[:size])
        assert "\n" not in str(caught.value)


@pytest.mark.parametrize("name", FILES)
def test_a_damaged_header_raises_nothing_but_input_errors(name, tmp_path):
    rng = np.random.default_rng(2)
    refused = 0
    for _ in range(60):
        content = bytearray(FILES[name])
        content[rng.integers(200)] = rng.choice([*b"09 -\nx", 0, 255])
        try:
            assert np.isfinite(read(tmp_path, name, content)).all()
        except InputError:
            refused += 1
    assert refused


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.ply", ply("binary_little_endian", POINTS.tobytes(), 10**15), "claims 10+ points"),
        ("a.ply", ply("ascii", text(POINTS), 10**15), "claims 10+ points"),
        ("a.ply", ply("binary_little_endian", POINTS.tobytes(), 200), "claims 200 points"),
        ("a.ply", ply("ascii", b"", 0), "no points"),
        ("a.pcd", pcd("binary", POINTS.tobytes(), 10**15), "claims 10+ points"),
        ("a.pcd", pcd("binary_compressed", lzf_literals(POINTS.tobytes()), 10**8), "claims"),
        ("a.pcd", pcd("ascii", b"1 2\n", 1, "x y\nSIZE 4 4\nTYPE F F"), "named x, y and z"),
        ("a.pcd", pcd("ascii", b"nan 1 1\n0 0 0\n", 2), "all of its 2 points"),
        ("a.bin", bytes(18), "truncated"),
        ("a.bin", np.random.default_rng(0).bytes(16000), "not float32"),
        ("a.bin", np.linspace([9, 0, 3], [8, 1, 4], 800, dtype="f4").tobytes(), "3 values"),
        ("a.npy", npy(POINTS.T), r"shape \(3, 300\)"),
        ("a.npy", npy(np.array([{}])), "no array of numbers"),
        ("a.step", b"ISO-10303-21;", "unknown format"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(name, content, cause, tmp_path):
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        read(tmp_path, name, content)


def test_kitti_drops_invalid_points(tmp_path):
    rows = np.float32([[1, 2, 3, 0.5], [0, 0, 0, 0.5], [np.nan, 1, 1, 0], [0, 0, -4, 1]])
    assert read(tmp_path, "0.bin", rows.tobytes()).tolist() == [[1, 2, 3], [0, 0, -4]]


@pytest.mark.parametrize("suffix", [".las", ".laz"])
def test_las(suffix, tmp_path):
    laspy = pytest.importorskip("laspy")
    las = laspy.create(point_format=3, file_version="1.2")
    las.header.offsets, las.header.scales = POINTS[0], [1e-4] * 3
    las.x, las.y, las.z = POINTS.T
    path = tmp_path / f"a{suffix}"
    las.write(path)
    np.testing.assert_allclose(read_cloud(path), POINTS, rtol=0, atol=1e-4)
    with pytest.raises(InputError, match="truncated"):
        read(tmp_path, path.name, path.read_bytes()[:-700])


@pytest.mark.parametrize("suffix", [".ply", ".pcd", ".npy", ".xyz", ".csv"])
def test_written_clouds_keep_utm_precision(suffix, tmp_path):
    write_cloud(tmp_path / f"a{suffix}", POINTS)
    np.testing.assert_allclose(read_cloud(tmp_path / f"a{suffix}"), POINTS, rtol=0, atol=1e-6)


@pytest.mark.parametrize("suffix", [".ply", ".pcd"])
def test_open3d_reads_ours_and_we_read_its_compressed_files(suffix, tmp_path):
    try:
        import open3d
    except (ImportError, OSError) as error:
        pytest.skip(f"Open3D does not load: {error}")
    # Repeated points give LZF something to refer back to.
    points, path = np.tile(POINTS - POINTS.mean(axis=0), (4, 1)), tmp_path / f"a{suffix}"
    write_cloud(path, points)
    theirs = open3d.io.read_point_cloud(str(path))
    np.testing.assert_allclose(theirs.points, points, atol=1e-6)
    open3d.io.write_point_cloud(str(path), theirs, compressed=True)
    np.testing.assert_allclose(read_cloud(path), points, atol=1e-6)


def test_files_as_people_have_them(data):
    with (data / "formats" / "expected.csv").open() as file:
        rows = list(csv.reader(file))[1:]
    assert rows
    for name, count, *mean in rows:
        is_model = any(model in name for model in ("canstick", "cube", "platonic_shelf"))
        points = (read_rows if is_model else read_cloud)(data / "formats" / name)
        assert len(points) == int(count), name
        np.testing.assert_allclose(points.mean(axis=0), np.array(mean, float), rtol=0, atol=1e-4)
