"""Runs in a process of its own, in which no other test has called a kernel."""

import pkgutil
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from itertools import product
from multiprocessing import get_context

import numpy as np

import fracgm_ros
from fracgm_ros.compute.cache import KernelCache
from fracgm_ros.modes.warmup import warm_up
from fracgm_ros.settings import Settings
from fracgm_ros.simulation import scenes
from fracgm_ros.simulation.lidar import Lidar, drive

METHODS = "rigid", "linear", "decoupled"
PRUNINGS = "greedy", "max_clique", "none"


def read_only(array):
    return np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape)


def strided(array):
    return np.repeat(array, 2, axis=-1)[..., ::2]


LAYOUTS = read_only, strided, np.asfortranarray, np.float32


def signatures():
    found = {}
    for module in pkgutil.walk_packages(fracgm_ros.__path__, "fracgm_ros."):
        if module.name.split(".")[1] not in ("ros", "cli", "io", "evaluation"):
            for value in vars(import_module(module.name)).values():
                if isinstance(getattr(value, "_cache", None), KernelCache):
                    found[f"{value.__module__}.{value.__name__}"] = set(map(str, value.signatures))
    return found


def use_everything():
    scans = list(drive(scenes.room(), 4, Lidar(16, 360), distort=True))
    source, target = scans[0].points, scans[3].points
    rows = source[::40]
    partners = np.vstack([rows[:40], rows[:39:-1]]) + 1
    for method, pruning in product(METHODS, PRUNINGS):
        chosen = {"method": method, "pruning": pruning, "clique_time_limit": 0.01}
        fracgm_ros.register(source, target, **chosen)
        fracgm_ros.register_correspondences(rows, partners, **chosen)
    for layout in LAYOUTS:
        a, b, guess = layout(rows), layout(partners), layout(np.eye(4))
        clouds, origin = (layout(source), layout(target)), layout(np.zeros(3))
        fracgm_ros.register(*clouds, 1, initial=guess, source_origin=origin, max_range=30)
        fracgm_ros.register(layout(source + 1000), clouds[1][::-7], threads=1)
        fracgm_ros.register_correspondences(a, b, 1, sigma=layout(np.full(len(a), 0.03)))
        fracgm_ros.solve_rotation(a, b)
        for method in METHODS:
            fracgm_ros.solve_registration(a, b, c=1, method=method)
            fracgm_ros.solve_registration(a, b, initial=guess, method=method)
        for reference in "local_map", "scan":
            odometry = fracgm_ros.Odometry(reference=reference)
            for scan in scans:
                odometry.add(layout(scan.points), scan.stamp, layout(scan.times))


def signatures_before_and_after_use():
    warm_up(Settings())
    before = signatures()
    use_everything()
    return before, signatures()


def test_every_kernel_is_compiled_once_and_none_later():
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        before, after = process.submit(signatures_before_and_after_use).result()
    assert before
    # Mend warm_up if it misses a kernel, and the caller if it passes a second type or layout.
    assert {name: found for name, found in before.items() if len(found) != 1} == {}
    assert {name: found for name, found in after.items() if found != before[name]} == {}
