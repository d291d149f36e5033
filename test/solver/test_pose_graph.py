import numpy as np
import pytest
from scipy.linalg import expm, logm
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from benchmarks.false_loops import (
    PATTERNS,
    is_odometry,
    position_error,
    public_graph,
    street_graph,
    with_false_loops,
)
from fracgm_ros import solve_pose_graph
from fracgm_ros.solver import pose_groups as se
from fracgm_ros.solver.pose_graph import solve_from

SIZES = pytest.mark.parametrize("size", [3, 6])


def hat(twist):
    if len(twist) == 3:
        return np.array([[0, -twist[2], twist[0]], [twist[2], 0, twist[1]], [0, 0, 0]])
    x, y, z, a, b, c = twist
    return np.array([[0, -c, b, x], [c, 0, -a, y], [-b, a, 0, z], [0, 0, 0, 0]])


def vee(matrix):
    if len(matrix) == 3:
        return matrix[[0, 1, 1], [2, 2, 0]]
    return matrix[[0, 1, 2, 2, 0, 1], [3, 3, 3, 1, 2, 0]]


def solved(graph):
    return solve_pose_graph(*graph[:3], is_odometry(graph))


def least_squares_poses(graph):
    return solve_pose_graph(*graph[:3], np.ones(len(graph.edges), bool)).poses


@SIZES
@pytest.mark.parametrize("angle", [0, 1e-9, 1e-3, 1, 3.14])
def test_the_groups_agree_with_the_matrix_exponential(size, angle):
    twists = np.random.default_rng(0).normal(size=(5, size))
    turns = twists[:, 2 if size == 3 else 3 :]
    turns *= angle / np.linalg.norm(turns, axis=1, keepdims=True)
    poses = np.array([expm(hat(twist)) for twist in twists])
    np.testing.assert_allclose(se.exp(twists), poses, atol=1e-9)
    np.testing.assert_allclose(se.log(poses), twists, atol=1e-9)
    moved = poses @ hat(np.arange(size)) @ np.linalg.inv(poses)
    np.testing.assert_allclose(se.adjoint(poses) @ np.arange(size), [*map(vee, moved)], atol=1e-9)


@SIZES
def test_the_poses_are_the_optimum_that_a_general_solver_finds(size):
    random = np.random.default_rng(size)
    truth = [expm(hat(twist)) for twist in random.normal(size=(4, size)) * [[0], [1], [1], [1]]]
    edges = [(0, 1), (2, 1), (2, 3), (3, 0), (1, 3), (1, 3)]
    noises = [expm(hat(twist)) for twist in random.normal(0, 0.05, (6, size))]
    measured = np.array([np.linalg.solve(truth[i], truth[j]) for i, j in edges]) @ noises
    roots = random.normal(size=(6, size, size)) + 4 * np.eye(size)

    def poses_at(x):
        return [truth[0], *(truth[1:] @ np.array([expm(hat(t)) for t in x.reshape(3, -1)]))]

    def residuals(x):
        poses = poses_at(x)
        left = [np.linalg.solve(poses[i] @ measured[k], poses[j]) for k, (i, j) in enumerate(edges)]
        return np.concatenate([roots[k] @ vee(logm(pose).real) for k, pose in enumerate(left)])

    expected = np.array(poses_at(least_squares(residuals, np.zeros(3 * size), ftol=1e-7).x))
    if size == 3:
        measured, expected = se.to_planar(measured), se.to_planar(expected)
    result = solve_pose_graph(edges, measured, roots.swapaxes(1, 2) @ roots)
    assert result.converged
    assert result.inliers.all()
    np.testing.assert_allclose(result.poses, expected, atol=1e-4)


@SIZES
@pytest.mark.parametrize("pattern", PATTERNS)
def test_false_loops_do_not_bend_a_drive(size, pattern):
    clean = street_graph(500, size, seed=size)
    result = solved(with_false_loops(clean, pattern, seed=1))
    assert result.inliers[: len(clean.edges)].mean() > 0.99
    assert not result.inliers[len(clean.edges) :].any()
    noise = position_error(least_squares_poses(clean), clean.poses)
    assert position_error(result.poses, clean.poses) < 1.2 * noise < 1.5


@pytest.mark.parametrize(
    ("name", "metres"), [("CSAIL", 0.01), ("intel", 0.1), ("kitti_05", 0.06), ("ringCity", 0.01)]
)
def test_public_graphs_reach_the_optimum_of_gtsam(data, name, metres):
    graph = with_false_loops(public_graph(data / "graphs" / f"{name}.g2o.gz"), "mixed", seed=0)
    assert position_error(solved(graph).poses, graph.poses) < metres


@SIZES
def test_the_order_and_direction_of_edges_do_not_matter(size):
    graph = with_false_loops(street_graph(300, size, seed=0), "mixed", seed=0)
    random, expected = np.random.default_rng(0), solved(graph)
    order, turned = random.permutation(len(graph.edges)), random.random(len(graph.edges)) < 0.5
    edges, information = graph.edges.copy(), graph.information.copy()
    poses = se.from_planar(graph.measurements) if size == 3 else graph.measurements.copy()
    edges[turned], poses[turned] = edges[turned, ::-1], np.linalg.inv(poses[turned])
    adjoints = se.adjoint(poses[turned])
    information[turned] = adjoints.swapaxes(1, 2) @ information[turned] @ adjoints
    measurements = se.to_planar(poses) if size == 3 else poses
    result = solve_pose_graph(edges[order], measurements[order], information[order])
    assert np.mean(result.inliers == expected.inliers[order]) > 0.995
    assert position_error(result.poses, expected.poses) < 0.05


@pytest.mark.parametrize("factor", [1e-2, 9])
def test_information_that_is_misstated_still_tells_true_from_false(factor):
    clean = street_graph(600, 3, seed=2)
    graph = with_false_loops(clean, "mixed", seed=2)
    result = solved(graph._replace(information=factor * graph.information))
    assert position_error(result.poses, least_squares_poses(clean)) < 0.15


@SIZES
def test_two_sessions_are_joined_by_the_loops_that_agree(size):
    clean = street_graph(500, size, seed=4)
    graph = with_false_loops(clean, "groups", seed=4)
    is_true = np.arange(len(graph.edges)) < len(clean.edges)
    # The sessions have no odometry between them, and their true loops are few and scattered.
    crosses = (graph.edges[:, 0] < 250) & (graph.edges[:, 1] >= 250)
    kept = ~(crosses & is_true) | (~is_odometry(graph) & (graph.edges[:, 1] % 5 == 0))
    result = solve_pose_graph(*(field[kept] for field in (*graph[:3], is_odometry(graph))))
    assert not result.inliers[~is_true[kept]].any()
    assert position_error(result.poses, clean.poses) < 1


@SIZES
def test_a_false_step_of_odometry_is_an_outlier_unless_it_is_trusted(size):
    clean = street_graph(500, size, seed=4)
    graph = with_false_loops(clean, "mixed", seed=4)
    step = next(k for k in range(250, 500) if {k, k + 1} <= set(clean.edges[499:, 1]))
    jump = se.exp(np.full((1, size), 0.8))
    graph.measurements[step] = (se.to_planar(jump) if size == 3 else jump)[0]
    result = solve_pose_graph(*graph[:3])
    assert not result.inliers[step]
    assert position_error(result.poses, clean.poses) < 1


def ring(count=100):
    """Return odometry round a circle that drifts by 30 degrees, and the loop that closes it."""
    edges = np.column_stack([np.arange(count), np.roll(np.arange(count), -1)])
    measurements = np.tile([1, 0, 2 * np.pi / count], (count, 1))
    measurements[:-1, 2] -= np.radians(30) / count
    return edges, measurements, np.tile(np.diag([400.0, 400, 400]), (count, 1, 1))


def test_a_3d_graph_that_overstates_its_noise_keeps_no_false_loop(data):
    clean = public_graph(data / "graphs" / "parking-garage.g2o.gz")
    assert position_error(solved(with_false_loops(clean, "mixed", 0)).poses, clean.poses) < 0.05


def test_one_loop_closes_a_long_drift():
    result = solve_pose_graph(*ring())
    assert result.inliers.all()
    assert np.hypot(*result.poses[-1, :2]) == pytest.approx(1, abs=0.05)


def test_a_trusted_edge_is_never_an_outlier():
    edges, measurements, information = ring()
    measurements[-1] = 40, 0, 3
    assert not solve_pose_graph(edges, measurements, 100 * information).inliers[-1]
    assert solve_pose_graph(edges, measurements, 100 * information, [True] * 100).inliers.all()


def test_one_edge_and_exact_measurements():
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = Rotation.from_rotvec([0, np.pi, 0]).as_matrix(), (1, 2, 3)
    result = solve_pose_graph([[1, 0]], [pose], [np.eye(6)])
    np.testing.assert_allclose(result.poses, [np.eye(4), np.linalg.inv(pose)], atol=1e-12)
    edges = np.column_stack(np.triu_indices(12, 1))
    result = solve_pose_graph(edges, np.zeros((66, 3)), [np.eye(3)] * 66)
    assert result.inliers.all()
    assert not result.poses.any()


@SIZES
def test_a_growing_graph_ends_where_one_solve_does(size):
    graph = with_false_loops(street_graph(400, size, seed=3), "mixed", seed=3)
    order = np.argsort(graph.edges.max(axis=1), kind="stable")
    fields = [field[order] for field in (*graph[:3], is_odometry(graph))]
    poses = inliers = None
    for count in (100, 200, 300, 400):
        known = fields[0].max(axis=1) < count
        result = solve_from(*(field[known] for field in fields), poses, inliers)
        poses, inliers = result.poses, result.inliers
    assert position_error(poses, solved(graph).poses) < 0.05


def changed(position, index, value):
    arguments = [field.astype(float) for field in ring(5)]
    arguments[position][index] = value
    return arguments


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (changed(0, (2, 1), -1), "whole pose numbers from 0, but edge 2"),
        (changed(0, (2, 1), 1.5), "whole pose numbers from 0, but edge 2"),
        (changed(0, (2, 1), 2), "two different poses, but edge 2"),
        (changed(0, (2, 1), 1e15), "not connected.*none names pose 5"),
        (([[0, 1], [2, 3]], np.zeros((2, 3)), [np.eye(3)] * 2), "in 2 pieces.*to pose 2"),
        (changed(1, (3, 0), np.nan), "measurements must be finite.*edge 3"),
        (changed(2, (4, 0, 0), np.inf), "information must be finite.*edge 4"),
        (changed(2, (4, 2, 2), 0), "positive definite, but edge 4"),
        (changed(2, 4, 1), "positive definite, but edge 4"),
        (changed(2, (1, 0, 1), 100), "symmetric.*edge 1"),
        ((np.zeros((0, 2)), np.zeros((0, 3)), np.zeros((0, 3, 3))), "edges must have shape"),
        (([[0, 1]], np.zeros((2, 3)), [np.eye(3)]), r"measurements must have shape \(1, 3\)"),
        (([[0, 1]], [np.eye(4)], [np.eye(3)]), r"information must have shape \(1, 6, 6\)"),
        (([[0, 1]], [np.diag([1, 1, -1, 1])], [np.eye(6)]), "rigid"),
        ((*ring(5), [0, 1, 2, 3, 4]), "trusted must be one bool"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_argument_names_its_cause(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        solve_pose_graph(*arguments)
