"""Odometry beside small_gicp and KISS-ICP: ``python -m benchmarks.odometry``."""
