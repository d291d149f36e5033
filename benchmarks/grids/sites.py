"""Random sites with a ramp, a kerb, a drop, furniture and people, and robots that map them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from fracgm_ros.geometry import Array, rigid
from fracgm_ros.simulation.ray_casting import cast_fans
from fracgm_ros.simulation.robot import Proprioception
from fracgm_ros.simulation.scenes import Solid

# The robot drives at 1 m/s, and slower in turns. Scans a second, and rad/s at most.
RATE, TURN_RATE = 5.0, 0.7
# Metres that furniture keeps from the route, and people from the furniture.
CLEARANCE = 0.7
# From a camera's optical frame, whose z looks ahead and whose y points down, to x ahead and z up.
OPTICAL = rigid([[0, 0, 1], [-1, 0, 0], [0, -1, 0]])


class Sensor(NamedTuple):
    """Rays in degrees, the range in metres, and its noise: a + b range^2."""

    azimuths: Array
    elevations: Array
    max_range: float
    noise: tuple[float, float]
    is_camera: bool = False


SENSORS = {
    "16 beams": Sensor(np.arange(0, 360, 0.5), np.linspace(-15, 15, 16), 60.0, (0.015, 0.0)),
    "32 beams": Sensor(np.arange(0, 360, 0.7), np.linspace(-22.5, 22.5, 32), 60.0, (0.015, 0.0)),
    "depth camera": Sensor(
        np.linspace(-43, 43, 144), np.linspace(-29, 29, 96), 8.0, (0.002, 0.0015), True
    ),
}


class Footprint(NamedTuple):
    """A rectangle on the floor, of a `kind` of obstacle."""

    kind: str
    centre: Array
    half: Array
    yaw: float

    def distance(self, places: Array) -> Array:
        """Return how far (..., 2) places lie outside."""
        c, s = np.cos(self.yaw), np.sin(self.yaw)
        local = np.abs((places - self.centre) @ np.array([[c, -s], [s, c]])) - self.half
        return np.linalg.norm(np.maximum(local, 0.0), axis=-1)


class SiteScan(NamedTuple):
    """Points in the sensor's frame, and the truth: its pose, and the exact ends in the world of
    the rays that met no person."""

    stamp: float
    points: Array
    wheels: Array
    pose: Array
    ends: Array


def box(x: tuple[float, float], y: tuple[float, float], z: tuple[float, float]) -> Solid:
    """Return the box between two values of each coordinate."""
    return Solid("box", np.mean([x, y, z], axis=1), np.ptp([x, y, z], axis=1) / 2)


class Site:
    """A hall, with or without a roof. Its floor ends at a drop on the side of -y, and at a kerb on
    the side of -x. On the side of +y, a ramp leads up along x to a platform."""

    def __init__(self, seed: int) -> None:
        self._rng = rng = np.random.default_rng([seed, 0])
        self.length, self.width = x, y = rng.uniform(10, 13), rng.uniform(6.5, 8)
        self.drop, self.kerb = rng.uniform(0.3, 1.5), rng.uniform(0.11, 0.18)
        self.rise, slope = rng.uniform(0.3, 0.6), rng.uniform(0.07, 0.14)
        self.edge, self.kerb_at, self.ramp_side = 2.0 - y, 2.0 - x, y - 3.0
        self.ramp = -3.0, self.rise / slope - 3.0
        self.yard, top, bottom = y + 4, rng.uniform(3, 5), -self.drop - 1
        self.solids = [
            box((-x, x), (self.edge, y), (bottom, 0)),
            box((-x, x), (-self.yard, self.edge), (bottom, -self.drop)),
            box((-x, self.kerb_at), (self.edge, y), (0, self.kerb)),
            box((self.ramp[1], x), (self.ramp_side, y), (0, self.rise)),
            self._ramp_solid(),
            *(box((at, at + 1), (-self.yard, y), (bottom, top)) for at in (-x - 1, x)),
            *(box((-x, x), (at, at + 1), (bottom, top)) for at in (-self.yard - 1, y)),
        ]
        if rng.random() < 0.6:
            self.solids.append(box((-x, x), (-self.yard, y), (top, top + 1)))
        self.route = self._route(climbs=rng.random() < 0.5)
        self.footprints: list[Footprint] = []
        for kind in ["table"] * 5 + ["pallet"] * 6 + ["crate"] * 8 + ["post"] * 4:
            self._furnish(kind)
        for along in np.arange(1 - x, x, 3.0) + rng.uniform(0, 1):
            for side in -self.yard, y:
                self._add(Footprint("pillar", np.array([along, side]), np.full(2, 0.25), 0.0), top)
        for along in np.arange(1 - self.yard, y, 3.0) + rng.uniform(0, 1):
            for side in -x, x:
                self._add(Footprint("pillar", np.array([side, along]), np.full(2, 0.25), 0.0), top)
        self.walks = [self._walk() for _ in range(rng.integers(2, 5))]

    def ground(self, places: Array) -> Array:
        """Return the height of the ground at (..., 2) places."""
        x, y = places[..., 0], places[..., 1]
        heights = np.where(y > self.ramp_side, np.interp(x, self.ramp, (0, self.rise)), 0.0)
        return np.where(y < self.edge, -self.drop, np.where(x < self.kerb_at, self.kerb, heights))

    def people(self, time: float, robot: Array) -> list[Solid]:
        """Return those who walk to and fro, at one time. They step aside for the robot's place."""
        solids = []
        for start, end, speed in self.walks:
            share = abs((time * speed / np.linalg.norm(end - start) + 1) % 2 - 1)
            away = start + share * (end - start) - robot
            place = robot + away * max(CLEARANCE / np.linalg.norm(away), 1.0)
            solids.append(Solid("cylinder", (*place, 0.87), (0.2, 0.2, 0.87)))
        return solids

    def _ramp_solid(self) -> Solid:
        run = self.ramp[1] - self.ramp[0]
        angle, middle = np.arctan2(self.rise, run), np.mean([self.ramp_side, self.width])
        normal = np.array([-np.sin(angle), 0, np.cos(angle)])
        centre = np.array([np.mean(self.ramp), middle, self.rise / 2]) - 0.5 * normal
        half = (self.width - middle, np.hypot(run, self.rise) / 2, 0.5)
        return Solid("box", centre, half, -np.pi / 2, angle)

    def _route(self, climbs: bool) -> Array:
        """Return the (N, 4, 4) poses of the base: a lap, and perhaps the way up the ramp."""
        left, right, near, far = (
            self.kerb_at + 2,
            self.length - 2.5,
            self.edge + 1.8,
            self.ramp_side,
        )
        corners = [(left, near), (right, near), (right, far - 1.8), (left, far - 1.8)]
        corners += [(left, far + 1.5), (right, far + 1.5)] if climbs else [corners[0], (0, near)]
        places = corners + self._rng.uniform(-0.3, 0.3, (len(corners), 2))
        reached = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(places, axis=0), axis=1)))
        along = np.arange(0, reached[-1], 0.01)
        path = np.array([np.interp(along, reached, axis) for axis in places.T])
        x, y = gaussian_filter1d(path, 60, mode="nearest")
        z = gaussian_filter1d(self.ground(np.column_stack([x, y])), 20)
        dx, dy, dz = np.gradient([x, y, z], axis=1)
        yaw, step = np.unwrap(np.arctan2(dy, dx)), np.hypot(dx, dy)
        times = np.cumsum(np.maximum(0.01, np.abs(np.gradient(yaw)) / TURN_RATE))
        chosen = np.searchsorted(times, np.arange(0, times[-1], 1 / RATE))
        poses = np.tile(np.eye(4), (len(chosen), 1, 1))
        angles = np.column_stack([yaw, -np.arctan2(dz, step)])[chosen]
        poses[:, :3, :3] = Rotation.from_euler("ZY", angles).as_matrix()
        poses[:, :3, 3] = np.column_stack([x, y, z])[chosen]
        return poses

    def _anywhere(self) -> Array:
        low, high = (self.kerb_at + 1, self.edge + 1), (self.length - 1, self.ramp_side - 1)
        return self._rng.uniform(low, high)

    def _furnish(self, kind: str) -> None:
        between = self._rng.uniform
        half, height = {
            "table": (between((0.5, 0.35), (0.9, 0.5)), between(0.7, 0.78)),
            "pallet": (np.array([0.6, 0.4]), 0.144),
            "crate": (between(0.2, 0.6, 2), between(0.25, 1.6)),
            "post": (np.full(2, between(0.04, 0.15)), between(1.0, 3.0)),
        }[kind]
        for _ in range(100):
            new = Footprint(kind, self._anywhere(), half, between(0, np.pi))
            room = [each.distance(new.centre) - np.hypot(*half) for each in self.footprints]
            if new.distance(self.route[:, :2, 3]).min() > CLEARANCE and min(room, default=1) > 0.3:
                break
        else:
            return
        self._add(new, height, 0.04 if kind == "table" else height)
        turn = Rotation.from_euler("z", new.yaw).as_matrix()[:2, :2]
        for corner in [(1, 1), (1, -1), (-1, 1), (-1, -1)] if kind == "table" else []:
            foot = new.centre + turn @ (corner * (half - 0.08))
            self.solids.append(Solid("cylinder", (*foot, height / 2), (0.025, 0.025, height / 2)))

    def _add(self, new: Footprint, top: float, thickness: float = 10.0) -> None:
        self.footprints.append(new)
        centre = (*new.centre, top - thickness / 2)
        self.solids.append(Solid("box", centre, (*new.half, thickness / 2), new.yaw))

    def _walk(self) -> tuple[Array, Array, float]:
        while True:
            start, end = self._anywhere(), self._anywhere()
            way = np.linspace(start, end, 100)
            room = min(each.distance(way).min() for each in self.footprints)
            if room > 0.4 and np.linalg.norm(end - start) > 4:
                return start, end, self._rng.uniform(0.8, 1.5)


@dataclass(frozen=True, eq=False)
class Robot:
    """A sensor and its 4x4 pose on a base that has wheels."""

    sensor: Sensor
    mount: Array

    @classmethod
    def random(cls, sensor: Sensor, seed: int) -> Robot:
        """Return one 0.3 to 1.6 m high. A lidar leans any way by up to 20 degrees, and a camera
        looks down by 5 to 30."""
        between = np.random.default_rng([seed, 1]).uniform
        heading, height = between(0, 360), between(0.3, 1.6)
        angles = heading, between(0, 20), between(0, 360)
        angles = (0, between(5, 30), 0) if sensor.is_camera else angles
        turn = Rotation.from_euler("ZYZ", angles, degrees=True).as_matrix()
        return cls(sensor, rigid(turn, (0, 0, height)))

    def drive(self, site: Site, seed: int) -> Iterator[SiteScan]:
        """Yield the scans along the site's route."""
        rng, sensor = np.random.default_rng([seed, 2]), self.sensor
        fans = np.tile(np.eye(4), (len(sensor.azimuths), 1, 1))
        fans[:, :3, :3] = Rotation.from_rotvec(
            np.outer(sensor.azimuths, (0, 0, 1)), True
        ).as_matrix()
        up = np.radians(sensor.elevations)
        rays = np.einsum("cij,jb->cbi", fans[:, :3, :3], [np.cos(up), 0 * up, np.sin(up)])
        frame = OPTICAL if sensor.is_camera else np.eye(4)
        wheels = Proprioception().wheels(site.route, rng)
        for number, base in enumerate(site.route):
            stamp, pose = number / RATE, base @ self.mount
            still, moving = (
                cast_fans(solids, pose @ fans, up, sensor.max_range)
                for solids in (site.solids, site.people(stamp, base[:2, 3]))
            )
            ranges = np.minimum(still, moving)
            is_seen = np.isfinite(ranges) & (ranges > 0.3)
            exact, seen = ranges[is_seen], rays[is_seen]
            measured = rng.normal(exact, sensor.noise[0] + sensor.noise[1] * exact**2)
            ends = (seen * exact[:, None])[(still < moving)[is_seen]] @ pose[:3, :3].T + pose[:3, 3]
            points = seen * measured[:, None] @ frame[:3, :3]
            yield SiteScan(stamp, points, wheels[number] @ self.mount @ frame, pose @ frame, ends)
