"""Measure 2D scans, motion models and scale. Tables go to standard output."""

from benchmarks.parts import announced, make_parser
from benchmarks.planar.parts import level, maps, scale, steps


def main() -> None:
    options = make_parser("planar", __doc__, (steps, maps, level, scale)).parse_args()
    for part in announced(options.parts):
        part(options)


if __name__ == "__main__":
    main()
