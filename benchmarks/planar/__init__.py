"""2D scanners and scale: ``python -m benchmarks.planar``."""
