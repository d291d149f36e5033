"""What the report says of a track that is found late and lost once."""

import json
import re
from html import unescape

import numpy as np
import pytest

from fracgm_ros.evaluation.evaluate import Evaluation
from fracgm_ros.evaluation.merged_map import MergedMap
from fracgm_ros.evaluation.metrics import map_errors
from fracgm_ros.evaluation.report import render_report
from fracgm_ros.evaluation.scan_log import ScanLog, ScanResult
from fracgm_ros.evaluation.summary import SuccessLimits, summarize
from fracgm_ros.evaluation.topics import Inputs
from fracgm_ros.geometry import rigid
from fracgm_ros.io.recordings import Topic
from fracgm_ros.modes.settings import NodeSettings


@pytest.fixture(scope="module")
def page():
    """Scan k is taken at x = k. The first fix is at 3, and 6 to 9 are lost."""
    log, truth = (
        ScanLog("localize", MergedMap(1)),
        np.array([rigid(None, (k, 0, 0)) for k in range(12)]),
    )
    log.merged_map.add(np.random.default_rng(0).uniform(-2, 2, (500, 3)), np.eye(4))
    for k in range(12):
        if k < 3 or 6 <= k <= 9:
            reason = f"lost: {k}% overlap" if k > 3 else f"ambiguous: {k + 90}% as well"
            log.scans.append(ScanResult(k, "", k, "rejected", reason, is_lost=k > 3))
        else:
            log.scans.append(ScanResult(k, "", k, "accepted", pose=truth[k]))
    evaluation = Evaluation("bag", Inputs("localize", Topic("/scan", "", 12)), NodeSettings(), log)
    evaluation.true_poses, evaluation.errors = truth, map_errors(log.poses(), truth)
    return render_report(evaluation, summarize(evaluation, SuccessLimits(0.3, 5)))


def attribute(page, name):
    return json.loads(unescape(re.search(f'data-{name}="([^"]*)"', page)[1]))


def test_the_map_view_marks_the_start_the_first_fix_and_the_loss_to_scale(page):
    marks = attribute(page, "marks")
    assert [mark["kind"] for mark in marks] == ["start", "fix", "loss"]
    metres = np.array([mark["at"][0] for mark in marks]) * attribute(page, "radius") / 32767
    np.testing.assert_allclose(metres - metres[0], (0, 3, 5), atol=1e-3)
    assert attribute(page, "gaps") == [3]


def test_a_run_of_one_rejection_is_one_row(page):
    assert re.findall(r"<tr><td>([^<]*)</td><td>[^<]*</td><td>rejected", page) == [
        "0 to 2",
        "6 to 9",
    ]
    assert "<dt>Lost</dt><dd><b>once</b>scans 6 to 9" in page
    assert "moved onto the estimate" in page and "<dt>Unaligned</dt>" in page
