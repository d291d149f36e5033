"""A seeded subset of the benchmark guards recall and precision on real scans."""

import pytest

from benchmarks.registration.accuracy import attempt, outcomes
from benchmarks.registration.cases import FORMS, unrelated_pairs
from benchmarks.registration.methods import OURS

pytestmark = pytest.mark.usefixtures("data")


@pytest.mark.parametrize(
    ("name", "recall"),
    [("kitti", 1), ("kitti_far", 0.9), ("hall", 0.95), ("college", 1), ("bunny", 1)],
)
@pytest.mark.parametrize("form", FORMS[:2])
def test_lidar_and_object_scans(name, recall, form):
    found = outcomes(OURS, name, form, 1)
    assert found.right.mean() >= recall
    assert found.right[found.accepted].all()
    assert found.accepted.mean() >= recall - 0.1


@pytest.mark.parametrize("form", FORMS)
def test_3dmatch(form):
    found = outcomes(OURS, "3DMatch", form, 20)
    assert found.right.mean() >= (0.96 if form == FORMS[0] else 0.93)
    assert found.right[found.accepted].mean() >= (0.99 if form == FORMS[0] else 0.95)
    assert found.accepted[found.right].mean() >= (0.9 if form == FORMS[0] else 0.85)


def test_3dlomatch():
    found = outcomes(OURS, "3DLoMatch", FORMS[0], 20)
    assert found.right.mean() >= 0.7
    assert found.right[found.accepted].mean() >= 0.95


def test_unrelated_rooms_are_rejected():
    assert not attempt(OURS, unrelated_pairs(["3DMatch"], 30), FORMS[0], ()).accepted.any()
