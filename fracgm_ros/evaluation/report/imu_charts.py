"""The report's part on the IMU: its biases along the run."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fracgm_ros.evaluation.report.charts import Line, scan_chart
from fracgm_ros.evaluation.scan_log import ScanLog
from fracgm_ros.geometry import Array


def imu_charts(log: ScanLog, failed: Array) -> Iterator[tuple[str, str]]:
    """Yield the title and the chart of each bias that was estimated. `failed` scans are shaded."""
    unknown, numbers = np.full(6, np.nan), np.arange(len(log.scans))
    biases = np.reshape([unknown if s.biases is None else s.biases for s in log.scans], (-1, 6))
    for title, unit, values in (
        ("Gyro bias", "deg/s", np.degrees(biases[:, :3])),
        ("Accelerometer bias", "m/s²", biases[:, 3:]),
    ):
        if np.isfinite(values).any():
            columns = zip("xyz", ("estimate", "second", "third"), values.T, strict=True)
            lines = [Line(axis, style, numbers, y) for axis, style, y in columns]
            yield title, scan_chart(lines, unit, failed)
