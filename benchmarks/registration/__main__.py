"""Measure cloud registration beside KISS-Matcher and Open3D. Tables go to standard output."""

from __future__ import annotations

from pathlib import Path

from benchmarks.parts import announced, make_parser
from benchmarks.registration.ablation import ablation
from benchmarks.registration.accuracy import forms, honesty, recall, uncertainty
from benchmarks.registration.cost import hard, scaling, speed
from benchmarks.registration.methods import ABSENT
from benchmarks.registration.refit import refit
from benchmarks.registration.sensors import matches, sensors

PARTS = (
    *(refit, sensors, speed, hard, scaling, recall, honesty, forms),
    *(matches, uncertainty, ablation),
)


def main() -> None:
    parser = make_parser("registration", __doc__, PARTS)
    parser.add_argument(
        "--every", type=int, default=1, metavar="N", help="take every N-th indoor pair (default: 1)"
    )
    parser.add_argument(
        "--out", type=Path, default="out/registration", help="for plots and evidence"
    )
    options = parser.parse_args()
    if options.every < 1:
        parser.error(f"--every must be at least 1, got {options.every}")
    if ABSENT:
        print(f"Absent, so left out: {', '.join(ABSENT)} (see docs/benchmarks.md).\n")
    for part in announced(options.parts):
        part(options)


if __name__ == "__main__":
    main()
