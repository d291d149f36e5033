import csv
import json
import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
from bag_writing import START, cloud, pose_stamped, tf, write_mcap, write_ros1, write_ros2

from fracgm_ros.evaluation.runs import Run
from fracgm_ros.geometry import invert, transform_points

TRUTH = ("--ground-truth", "/ground_truth")


@pytest.fixture
def evaluate(fracgm, tmp_path):
    """Run ``fracgm evaluate``; add what it wrote to the result."""

    def run(*arguments):
        result = fracgm("evaluate", *arguments, "--out", tmp_path / "out")
        if (tmp_path / "out" / "metrics.json").exists():
            result.metrics = json.loads((tmp_path / "out" / "metrics.json").read_text())
            with (tmp_path / "out" / "scans.csv").open(newline="") as file:
                result.rows = list(csv.DictReader(file))
            result.tum = (tmp_path / "out" / "trajectory.tum").read_text().splitlines()
        return result

    return run


def test_a_simulated_drive_agrees_with_its_truth_and_with_evo(evaluate, simulated_bag, tmp_path):
    result = evaluate(simulated_bag, *TRUTH, "--max-ape", 0.05, "--min-accepted", 1)
    assert (result.code, result.metrics["success_rate"], len(result.rows)) == (0, 1, 12)
    assert "12/12" in result.err
    assert "report.html" in result.out

    files = pytest.importorskip("evo.tools.file_interface")
    from evo.core.metrics import APE, RPE, StatisticsType

    names = ("truth_at_scans.tum", "trajectory.tum")
    truth, estimate = (files.read_tum_trajectory_file(tmp_path / "out" / name) for name in names)
    assert estimate.check()[0]
    estimate.align(truth)
    for name, metric in (("ape", APE()), ("rpe", RPE())):
        metric.process_data((truth, estimate))
        rmse = metric.get_statistic(StatisticsType.rmse)
        assert result.metrics[name]["rmse"] == pytest.approx(rmse, abs=1e-6)


def test_base_frame_limits_and_overwriting(evaluate, simulated_bag):
    first = evaluate(simulated_bag, *TRUTH, "--base-frame", "base_link", "--max-ape", 1e-9)
    assert (first.code, first.metrics["frame"]) == (1, "base_link")
    assert first.metrics["ape_from_origin"]["max"] < 0.2
    refused = evaluate(simulated_bag)
    assert (refused.code, refused.metrics) == (2, first.metrics)
    assert "--overwrite" in refused.last
    again = evaluate(simulated_bag, "--overwrite", "--voxel-size", 0.4)
    assert (again.code, again.metrics["ape"]) == (0, None)
    assert again.metrics["settings"]["voxel_size"] == 0.4


def test_results_never_go_into_the_recording(fracgm, simulated_bag):
    result = fracgm("evaluate", simulated_bag, "--out", simulated_bag / "out")
    assert (result.code, len(list(simulated_bag.iterdir()))) == (2, 2)


def test_bad_scans_get_reasons_and_no_pose(evaluate, street_scans, tmp_path):
    messages = [cloud(scan.stamp, scan.points) for scan in street_scans]
    messages[2] = cloud(0.2, np.random.default_rng(0).uniform(-20, 20, (5000, 3)))
    messages[4] = cloud(0.4, np.empty((0, 3)))
    messages[6] = messages[5]
    bag = write_ros1(tmp_path / "a.bag", [("=cmd()", message) for message in messages])
    result = evaluate(bag, "--min-accepted", 0.9)
    failed = {row["scan"]: row["verdict"] for row in result.rows if row["verdict"] != "accepted"}
    assert (result.code, failed) == (1, {"2": "rejected", "4": "unreadable", "6": "skipped"})
    assert "empty" in result.rows[4]["reason"]
    assert result.rows[0]["source"] == "'=cmd()"
    stamps = [float(line.split()[0]) - START for line in result.tum]
    assert stamps == pytest.approx([0, 0.1, 0.3, 0.5, 0.7], abs=1e-6)


def test_several_topics_then_pairs(evaluate, street_scans, tmp_path):
    first, messages = street_scans[0], []
    for scan in street_scans[3:6]:
        messages.append(("/scan", cloud(scan.stamp, scan.points)))
        messages.append(("/gt", pose_stamped(scan.stamp, invert(first.pose) @ scan.pose, "map")))
    bag = write_mcap(tmp_path / "a.mcap", [("/map", cloud(0.3, first.points, "map")), *messages])
    asked = evaluate(bag)
    assert asked.code == 2
    assert all(word in asked.err for word in ("/map", "/scan", "--topic"))
    flags = (bag, "--target-topic", "/map", "--ground-truth", "/gt", "--overwrite")
    once = evaluate(*flags)
    assert [row["verdict"] for row in once.rows] == ["accepted", "unpaired", "unpaired"]
    latest = evaluate(*flags, "--sync", "latest")
    assert (latest.metrics["mode"], latest.metrics["success_rate"]) == ("pair", 1)


def test_the_nodes_own_topics_against_a_calibration_on_tf_static(evaluate, street_scans, tmp_path):
    front, rear = street_scans[4], street_scans[0]
    messages = [("/tf_static", tf(0, front.pose, "base", "front"))]
    messages += [("/tf_static", tf(0, rear.pose, "base", "rear"))]
    messages += [("/source", cloud(0, front.points, "front"))]
    messages += [("/target", cloud(0.01, rear.points, "rear"))]
    result = evaluate(write_ros2(tmp_path / "bag", messages), "--ground-truth", "/tf_static")
    assert (result.code, result.metrics["mode"], result.metrics["success_rate"]) == (0, "pair", 1)


def test_a_looped_bag_restarts_the_track(evaluate, street_scans, tmp_path):
    messages = [("/points", cloud(10 * scan.stamp, scan.points)) for scan in street_scans[:4]]
    messages += [("/gt", pose_stamped(10 * scan.stamp, scan.pose)) for scan in street_scans[:4]]
    bag = write_ros2(tmp_path / "bag", 2 * messages)
    result = evaluate(bag, "--ground-truth", "/gt", "--max-ape", 0.05)
    assert (result.code, result.metrics["accepted"]) == (0, 8)
    assert "jump back in time" in result.out
    assert "no transform from it" in evaluate(bag, "--base-frame", "base", "--overwrite").last


def test_correspondences_need_no_flag(evaluate, street_scans, tmp_path):
    rng, scan = np.random.default_rng(0), street_scans[5]
    source = rng.uniform(-5, 5, (200, 3))
    target = transform_points(scan.pose, source) + rng.normal(0, 0.01, (200, 3))
    target[80:] = rng.uniform(-5, 5, (120, 3))
    names = ["x", "y", "z", "target_x", "target_y", "target_z"]
    messages = [("/m", cloud(0, np.c_[source, target], names=names))]
    messages.append(("/gt", pose_stamped(0, scan.pose)))
    result = evaluate(write_ros2(tmp_path / "bag", messages), "--ground-truth", "/gt")
    assert (result.code, result.metrics["mode"]) == (0, "correspondences")
    assert result.metrics["ape"]["max"] < 0.02


def test_a_truncated_bag_keeps_its_first_scans(evaluate, simulated_bag, tmp_path):
    file = next(shutil.copytree(simulated_bag, tmp_path / "cut").glob("*.db3"))
    os.truncate(file, int(0.6 * file.stat().st_size))
    result = evaluate(tmp_path / "cut", *TRUTH)
    assert (result.code, result.metrics["partial"]) == (3, True)
    assert 4 <= result.metrics["accepted"] < 12
    assert "truncated" in result.last
    assert "Partial result" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize("done", [0, 4])
def test_ctrl_c_keeps_what_was_computed(done, evaluate, simulated_bag, monkeypatch):
    def interrupting(method):
        def call(run, *arguments, **keywords):
            method(run, *arguments, **keywords)
            if len(run._log.scans) == done:
                signal.raise_signal(signal.SIGINT)

        return call

    name = "add" if done else "__init__"
    monkeypatch.setattr(Run, name, interrupting(getattr(Run, name)))
    result = evaluate(simulated_bag, *TRUTH)
    assert (result.code, result.metrics["partial"], len(result.rows)) == (130, True, done)
    assert len(result.tum) == 1 + done


def test_it_needs_neither_ros_nor_open3d(simulated_bag, tmp_path):
    block = "import sys; sys.modules.update(rclpy=None, open3d=None, matplotlib=None)\n"
    script = block + "from fracgm_ros.cli.main import main; sys.exit(main())"
    command = [sys.executable, "-c", script, "evaluate", simulated_bag, "--out", tmp_path]
    subprocess.run(command, check=True, capture_output=True)
    assert (tmp_path / "report.html").exists()


@pytest.mark.parametrize(
    ("recording", "truth"), [("kitti_00", "poses.txt"), ("kitti_drive", "reference.tum")]
)
def test_real_drives(recording, truth, evaluate, data):
    result = evaluate(data / recording, "--ground-truth", data / recording / truth)
    assert (result.code, result.metrics["success_rate"]) == (0, 1)


@pytest.mark.parametrize(
    "arguments", [["luminar_ros1.bag"], ["ouster_os1_ros1.mcap"], ["sick_2d", "--topic", "cloud"]]
)
def test_real_bags_are_read_whole(arguments, evaluate, data):
    result = evaluate(data / "bags" / arguments[0], *arguments[1:])
    assert (result.code, result.metrics["partial"]) == (0, False)
    assert all(row["reason"] and row["verdict"] != "unreadable" for row in result.rows)
