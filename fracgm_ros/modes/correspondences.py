"""``mode:=correspondences``: each message holds matched points."""

from __future__ import annotations

from functools import partial
from typing import Any

from fracgm_ros.io.pointcloud2 import CLOUD_TYPE, read_correspondences
from fracgm_ros.modes.estimate import Job, ModeResult
from fracgm_ros.modes.mode import Mode
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.modes.stamped_cloud import StampedCloud
from fracgm_ros.registration.correspondences import register_rows

TARGET_FRAME = "target"


class CorrespondenceMode(Mode):
    """Gives the pose of the message's frame in the frame of the target points."""

    topics = ("correspondences",)

    def takes(self, topic: str, message_type: str) -> bool:
        return message_type == CLOUD_TYPE

    def read(self, message: Any) -> StampedCloud:
        source, target, sigma = read_correspondences(message)
        return StampedCloud(message.header, source, partners=target, sigma=sigma)

    def add(self, topic: str, cloud: StampedCloud) -> Job:
        return Job(cloud, partial(_register, cloud, self.settings))


def _register(cloud: StampedCloud, settings: NodeSettings) -> ModeResult:
    assert cloud.partners is not None
    registration = register_rows(cloud.points, cloud.partners, settings, cloud.sigma)
    return ModeResult.of(registration, cloud, TARGET_FRAME)
