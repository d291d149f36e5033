"""Map random sites with lidars and a depth camera, and score their grids against the truth."""

from __future__ import annotations

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.grids.runs import Outcome, run_site
from benchmarks.grids.scoring import MARKED, Score
from benchmarks.grids.sites import SENSORS
from benchmarks.tables import print_table

TITLES = {
    "saved": "As saved",
    "placed": "At the true poses",
    "sliced": "By height, at the true poses",
}
COLUMNS = "Sites", "Outlines marked (%)", "Floor free (%)", "Floor occupied (%)", "Unsafe sites"


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.grids", description=__doc__)
    parser.add_argument("--sites", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=2, help="processes")
    arguments, outcomes = parser.parse_args(), []
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.sites)
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for seed, outcome in zip(seeds, pool.map(run_site, seeds), strict=True):
            print(seed, outcome, file=sys.stderr, flush=True)
            outcomes.append(outcome)
    groups = {name: [each for each in outcomes if each.sensor == name] for name in SENSORS}
    groups = {name: group for name, group in {**groups, "All": outcomes}.items() if group}
    for kind, title in TITLES.items():
        rows = {name: _figures([getattr(each, kind) for each in groups[name]]) for name in groups}
        print_table(title, COLUMNS, rows, "{:g}")
    columns = f"Tracked within {MARKED} m", "Worst tilt (deg)", "Warned of"
    print_table("Sensor", columns, {name: _tracking(groups[name]) for name in groups}, "{:g}")


def _figures(scores: list[Score]) -> list[float]:
    """A site is unsafe if a plan through free cells reaches any cell of an obstacle or a step."""
    total = Score(*np.sum(scores, axis=0))
    shares = total.marked / total.outline, total.free / total.floor, total.blocked / total.floor
    unsafe = sum(score.dangerous > 0 for score in scores)
    return [len(scores), *(round(100 * share, 2) for share in shares), unsafe]


def _tracking(outcomes: list[Outcome]) -> list[float]:
    tracked = sum(each.worst_metres < MARKED for each in outcomes)
    tilt = round(max(each.tilt_degrees for each in outcomes), 1)
    return [tracked, tilt, sum(each.is_warned_of for each in outcomes)]


if __name__ == "__main__":
    main()
