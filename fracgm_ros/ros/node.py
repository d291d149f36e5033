"""The node of `register_node`."""

from __future__ import annotations

from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.node import Node
from std_srvs.srv import Trigger

from fracgm_ros.modes.by_name import MODES
from fracgm_ros.modes.frame_tree import FrameTree
from fracgm_ros.modes.mapping import MappingMode
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.ros.inputs import InputTopic
from fracgm_ros.ros.map_maker import MapMaker
from fracgm_ros.ros.map_server import hear_poses
from fracgm_ros.ros.outputs import Outputs
from fracgm_ros.ros.parameters import NAMES, Parameters
from fracgm_ros.ros.pipeline import Pipeline
from fracgm_ros.ros.qos import Endpoints
from fracgm_ros.settings import unknown_name_message


class RegistrationNode(Node):
    """Registers the clouds that it hears, in the mode that its parameters name."""

    def __init__(self) -> None:
        super().__init__("fracgm")
        parameters = Parameters(self, NodeSettings)
        # Only a warning: a file under "/**" may also be meant for other nodes.
        for name in parameters.unknown:
            self.get_logger().warning(unknown_name_message(name, NAMES))
        settings, endpoints = parameters.settings, Endpoints(self)
        mode = MODES[settings.mode](settings, FrameTree())
        topics = [InputTopic(name, name) for name in mode.topics]
        if settings.mode == "localize":
            topics += [InputTopic("source", name) for name in settings.extra_topics()]
        outputs = Outputs(endpoints, mode.has_track)
        self.pipeline = Pipeline(endpoints, mode, topics, outputs, lambda: parameters.settings)
        endpoints.serve(Trigger, "~/reset", self._on_reset)
        if self.pipeline.imu:
            self.pipeline.imu.publish_on("~/imu_odometry")
        self._maker: MapMaker | None = None
        if isinstance(mode, MappingMode):
            self._maker = MapMaker(endpoints, mode, lambda: parameters.settings)
        if self.pipeline.maps:
            self.pipeline.maps.show_on("~/map")
            endpoints.serve(Trigger, "~/relocalize", self._on_reset)
            if endpoints.differ("initialpose", "/initialpose"):
                hear_poses(endpoints, "/initialpose", self._on_hint)

    def close(self) -> None:
        """Leave the graph without waiting for the job in hand."""
        self.pipeline.close()
        if self._maker:
            self._maker.close()
        self.destroy_node()

    def _on_hint(self, message: PoseWithCovarianceStamped) -> None:
        """Outside the namespace, a pose is not meant for a robot that keeps its TF inside."""
        if self.pipeline.maps and not self.pipeline.has_own_tf:
            self.pipeline.maps.hint(message)

    def _on_reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self.pipeline.reset()
        response.success, response.message = True, "the next scan starts a new track"
        return response
