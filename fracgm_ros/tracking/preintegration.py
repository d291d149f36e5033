"""The motion that an IMU's readings add up to, whatever the velocity and gravity are."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fracgm_ros.compute.jit import kernel
from fracgm_ros.geometry import Array


class Preintegrated(NamedTuple):
    """For each of K moments, in the sensor's axes at the first.

    Attributes:
        rotations: (K, 3, 3) orientations R.
        delta_velocity, delta_position: (K, 3, 4) the integral and the double integral of
            ``R [I | force]``. The first three columns are also the derivatives by a bias.
        rates: (K, 3) angular velocities, in the axes of their own moment.
    """

    rotations: Array
    delta_velocity: Array
    delta_position: Array
    rates: Array


def preintegrate(rows: Array, biases: Array, moments: Array) -> Preintegrated:
    """Integrate (N, 7) rows of time, rates and force, less (6,) `biases`, to rising `moments`."""
    table = _integrate(rows, biases, moments)
    return Preintegrated(table[:, :, :3], table[:, :, 3:7], table[:, :, 7:11], table[:, :, 11])


@kernel
def _integrate(rows: Array, biases: Array, moments: Array) -> Array:
    """The midpoint rule, from sample to sample. Readings are held beyond the first and the last."""
    table, now, reading = np.empty((len(moments), 3, 12)), np.zeros((3, 12)), np.empty(6)
    now[0, 0] = now[1, 1] = now[2, 2] = 1.0
    time, after = moments[0], 1
    for k in range(len(moments)):
        is_there = False
        while not is_there:
            while after < len(rows) - 1 and rows[after, 0] <= time:
                after += 1
            end = min(rows[after, 0], moments[k]) if rows[after, 0] > time else moments[k]
            dt, is_there = max(end - time, 0.0), end <= time
            share = (time + dt / 2 - rows[after - 1, 0]) / (rows[after, 0] - rows[after - 1, 0])
            share = min(max(share, 0.0), 1.0)
            for i in range(6):
                first = rows[after - 1, i + 1]
                reading[i] = first + share * (rows[after, i + 1] - first) - biases[i]
            x, y, z = reading[0] * dt / 2, reading[1] * dt / 2, reading[2] * dt / 2
            angle = math.sqrt(x * x + y * y + z * z) + 1e-12
            sine, versine = math.sin(angle) / angle, 2 * (math.sin(angle / 2) / angle) ** 2
            for i in range(3):
                for half in range(2):
                    # A row r of R exp(w) is r + sine r x w + versine (r x w) x w.
                    a, b, c = now[i, 0], now[i, 1], now[i, 2]
                    u, v, w = b * z - c * y, c * x - a * z, a * y - b * x
                    now[i, 0] = a = a + sine * u + versine * (v * z - w * y)
                    now[i, 1] = b = b + sine * v + versine * (w * x - u * z)
                    now[i, 2] = c = c + sine * w + versine * (u * y - v * x)
                    force = a * reading[3] + b * reading[4] + c * reading[5]
                    for j in range(4 if half == 0 else 0):
                        value = now[i, j] if j < 3 else force
                        now[i, 7 + j] += dt * (now[i, 3 + j] + value * dt / 2)
                        now[i, 3 + j] += dt * value
                now[i, 11] = reading[i]
            time = max(end, time)
        for i in range(3):
            for j in range(12):
                table[k, i, j] = now[i, j]
    return table
