"""Pins what programs may rely on. Names may be added here; none may leave or change."""

import dataclasses
import inspect
import re
from collections import Counter
from pathlib import Path

import pytest

import fracgm_ros
from fracgm_ros.odometry import Step
from fracgm_ros.registration.result import Registration
from fracgm_ros.solver.pose_graph import PoseGraphSolution
from fracgm_ros.solver.solution import Estimate, Solution

SOLVER = (
    "source, target, c=1.0, noise_bound=0.1, max_iterations=100, tolerance=1e-06, initial=None, "
    "method='rigid', *, history=False"
)
SIGNATURES = {
    "register": "source, target, voxel_size=None, *, initial=None, source_origin=None, "
    "target_origin=None, time_limit=None, **settings",
    "align": "source, target, initial, voxel_size=None, *, source_origin=None, "
    "target_origin=None, **settings",
    "register_correspondences": "source, target, noise_bound=0.1, *, sigma=None, "
    "estimate_scale=False, **settings",
    "solve_registration": SOLVER,
    "solve_rotation": SOLVER,
    "solve_geman_mcclure": "residuals, initial=None, c=1.0, noise_bound=1.0, max_iterations=100, "
    "tolerance=1e-06, *, constraints=(), subproblem=None, history=False",
    "solve_pose_graph": "edges, measurements, information, trusted=None",
    "Odometry": "voxel_size=None, **settings",
    "Mapper": "voxel_size=None, **settings",
    "Localizer": "map, **settings",
    "read_cloud": "path, *, bin_layout=None",
}
OUTCOME = "iterations converged degenerate cost weights history"
FIELDS = {
    Registration: "accepted reason transform confidence covariance inliers matches overlap rmse "
    "voxel_size noise_bound clique_proven timings iterations converged probability scale",
    Step: "accepted reason stamp pose covariance twist twist_covariance registration lost "
    "restarted skipped deskewed estimate estimate_covariance",
    Solution: f"{OUTCOME} transform",
    Estimate: f"{OUTCOME} x",
    PoseGraphSolution: "poses inliers converged",
}


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))[1:-1]


def test_exported_functions_and_their_arguments():
    assert {name: arguments(getattr(fracgm_ros, name)) for name in fracgm_ros.__all__} == SIGNATURES
    add = "self, points, stamp, times=None, *, prior=None, rotation_prior=None"
    for tracker in fracgm_ros.Odometry, fracgm_ros.Localizer, fracgm_ros.Mapper:
        assert arguments(tracker.add) == f"{add}, angular_velocity=None"
    assert arguments(fracgm_ros.Localizer.reset) == "self, initial=None, covariance=None"
    assert arguments(fracgm_ros.Odometry.reset) == "self"


@pytest.mark.parametrize("result", FIELDS)
def test_fields_of_results(result):
    assert {field.name for field in dataclasses.fields(result)} == set(FIELDS[result].split())


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="regster"):
        _ = fracgm_ros.regster


def test_the_imports_that_released_docs_show_still_work():
    from fracgm_ros.evaluation.scenes import street
    from fracgm_ros.evaluation.simulation import drive

    assert len(next(drive(street(20), 1)).points) > 10_000


def test_no_two_classes_share_a_name():
    sources = (path.read_text("utf-8") for path in Path(fracgm_ros.__file__).parent.rglob("*.py"))
    names = Counter(name for text in sources for name in re.findall(r"^class (\w+)", text, re.M))
    assert [name for name, count in names.items() if count > 1] == []
