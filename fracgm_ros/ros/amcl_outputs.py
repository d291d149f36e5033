"""The topics on which AMCL publishes its belief."""

from __future__ import annotations

from geometry_msgs.msg import PoseWithCovarianceStamped

from fracgm_ros.modes.estimate import ModeResult
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.modes.stamped_cloud import frame_name, stamp_nanoseconds
from fracgm_ros.ros import messages
from fracgm_ros.ros.inputs import installed_type
from fracgm_ros.ros.qos import LATCHED, Endpoints


class AmclOutputs:
    """``amcl_pose`` and, where ``nav2_msgs`` is installed, ``particle_cloud``."""

    def __init__(self, endpoints: Endpoints) -> None:
        self._pose = endpoints.advertise(PoseWithCovarianceStamped, "amcl_pose", LATCHED)
        self._cloud_type = installed_type("nav2_msgs/msg/ParticleCloud")
        self._particle_type = installed_type("nav2_msgs/msg/Particle")
        if self._cloud_type:
            self._cloud = endpoints.advertise(self._cloud_type, "particle_cloud", 1)

    def reset(self) -> None:
        """Do nothing: no pose is kept."""

    def publish(self, estimate: ModeResult, settings: NodeSettings) -> None:
        """Publish the base's pose while there is a belief, and a particle for each hypothesis."""
        header = messages.header_message(
            stamp_nanoseconds(estimate.source.header), frame_name(settings.parent_frame)
        )
        if believed := estimate.believed:
            state = believed.state
            pose = messages.uncertain_pose_message(
                messages.pose_message(state.pose), state.covariance
            )
            self._pose.publish(PoseWithCovarianceStamped(header=header, pose=pose))
        if self._cloud_type and self._cloud.get_subscription_count():
            particles = [
                self._particle_type(pose=messages.pose_message(pose), weight=float(weight))
                for pose, weight in estimate.hypotheses
            ]
            self._cloud.publish(self._cloud_type(header=header, particles=particles))
