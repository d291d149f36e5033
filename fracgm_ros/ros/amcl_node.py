"""The node of `fracgm_amcl`: localisation behind the interface of Nav2's AMCL."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from lifecycle_msgs.srv import ChangeState
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.exceptions import InvalidParameterException
from rclpy.lifecycle import LifecycleNode, TransitionCallbackReturn
from std_srvs.srv import Empty

from fracgm_ros.io.laser_scan import LASER_TYPE
from fracgm_ros.io.occupancy_grid import GRID_TYPE
from fracgm_ros.modes.amcl import UNUSED_PARAMETERS, AmclMode, AmclSettings
from fracgm_ros.modes.belief import Belief
from fracgm_ros.modes.frame_tree import FrameTree
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.ros.amcl_outputs import AmclOutputs
from fracgm_ros.ros.bond import Bond
from fracgm_ros.ros.inputs import InputTopic, installed_type
from fracgm_ros.ros.parameters import Parameters
from fracgm_ros.ros.pipeline import Pipeline
from fracgm_ros.ros.qos import Endpoints

SUCCESS, FAILURE = TransitionCallbackReturn.SUCCESS, TransitionCallbackReturn.FAILURE


class AmclNode(LifecycleNode):
    """Configured, it loads kernels and the map; active, it also localises and keeps its bond.

    No transition waits for either: the lifecycle manager allows one only seconds.
    """

    def __init__(self) -> None:
        super().__init__("amcl")
        change_state = next(each for each in self.services if each.srv_type is ChangeState)
        change_state.callback = partial(self._on_change_state, change_state.callback)
        self._tunables = Parameters(self, AmclSettings)
        self._keep_foreign_parameters()
        amcl = self._tunables.settings
        self._converted = amcl, amcl.for_node()
        self._endpoints = Endpoints(self)  # those of one configuration
        self._bond = Bond(Endpoints(self), amcl.bond_heartbeat_period)
        self.pipeline: Pipeline | None = None
        self._mode = AmclMode(amcl, FrameTree())
        self._start = amcl.start()  # the initial pose as it was last read
        self._set_pose_type = installed_type("nav2_msgs/srv/SetInitialPose")
        if not self._set_pose_type:
            self.get_logger().warning(
                "going on without particle_cloud and the service set_initial_pose: the package "
                "nav2_msgs is not installed"
            )
        if amcl.autostart_node and self.trigger_configure() == SUCCESS:
            self.trigger_activate()

    def on_configure(self, _: object) -> TransitionCallbackReturn:
        """Make the topics and services. The last pose outlasts a cleanup."""
        amcl, endpoints, belief = self._tunables.settings, self._endpoints, self._mode.belief
        self._mode = AmclMode(amcl, FrameTree())
        scans = [amcl.scan_topic, *self._settings().extra_topics()]
        topics = [InputTopic("source", name, LASER_TYPE) for name in scans]
        topics.append(InputTopic("target", amcl.map_topic, GRID_TYPE, is_latched=True))
        try:
            outputs = AmclOutputs(endpoints)
            self.pipeline = Pipeline(endpoints, self._mode, topics, outputs, self._settings)
        except ValueError as error:
            self.get_logger().error(f"cannot be configured: {error}")
            endpoints.destroy()
            return FAILURE
        saved = None if amcl.always_reset_initial_pose else belief or self._mode.belief
        self._begin(saved or amcl.start())
        self.pipeline.pause(True)
        endpoints.serve(Empty, "reinitialize_global_localization", self._on_search)
        # Every scan is used, whether the robot moves or not.
        endpoints.serve(Empty, "request_nomotion_update", lambda _, response: response)
        if self._set_pose_type:
            endpoints.serve(self._set_pose_type, "set_initial_pose", self._on_set_pose)
        return SUCCESS

    def on_activate(self, _: object) -> TransitionCallbackReturn:
        """Localise from the last pose, or from ``initial_pose`` if that has been changed."""
        amcl, before = self._tunables.settings, self._start
        self._start = start = amcl.start()
        if start and (not start.equals(before) or self._mode.belief is None):
            self._begin(start)
        assert self.pipeline is not None
        self.pipeline.pause(False)
        self._bond.form()
        return SUCCESS

    def on_deactivate(self, _: object) -> TransitionCallbackReturn:
        """Publish nothing more."""
        assert self.pipeline is not None
        self.pipeline.pause(True)
        self._bond.dissolve()
        if self._tunables.settings.always_reset_initial_pose:
            self._mode.reset()
        return SUCCESS

    def on_cleanup(self, _: object) -> TransitionCallbackReturn:
        """Remove the topics and services, and let the map go."""
        self._bond.dissolve()
        if self.pipeline:
            self.pipeline.close()
        self._endpoints.destroy()
        belief = self._mode.belief
        self.pipeline, self._mode = None, AmclMode(self._tunables.settings, FrameTree())
        self._begin(belief)
        return SUCCESS

    on_shutdown = on_error = on_cleanup

    def close(self) -> None:
        """Leave the graph without waiting for the job in hand."""
        self.on_cleanup(None)
        self.destroy_node()

    def _begin(self, belief: Belief | None) -> None:
        if belief:
            self._mode.start_at(belief)
        else:
            self._mode.reset()

    def _settings(self) -> NodeSettings:
        amcl = self._mode.amcl = self._tunables.settings
        if amcl is not self._converted[0]:
            self._converted = amcl, amcl.for_node()
        return self._converted[1]

    def _keep_foreign_parameters(self) -> None:
        """Declare AMCL's other parameters and the file's, so that tools can get and set them."""
        unknown = self._tunables.unknown
        for name, default in (dict.fromkeys(unknown) | UNUSED_PARAMETERS).items():
            descriptor = ParameterDescriptor(description="Has no effect.", dynamic_typing=True)
            with suppress(InvalidParameterException):
                self.declare_parameter(name, default, descriptor)
        if unknown:
            self.get_logger().info(f"these parameters have no meaning here: {', '.join(unknown)}")

    def _on_change_state(
        self,
        change: Callable[[ChangeState.Request, ChangeState.Response], ChangeState.Response],
        request: ChangeState.Request,
        response: ChangeState.Response,
    ) -> ChangeState.Response:
        """Always answer: Nav2's manager waits for ever, and also asks for what is not valid."""
        try:
            return change(request, response)
        except RuntimeError as error:  # The RCLError of Humble's and Jazzy's rclpy.
            self.get_logger().error(str(error))
            response.success = False
            return response

    def _on_search(self, _: Empty.Request, response: Empty.Response) -> Empty.Response:
        assert self.pipeline is not None
        self.pipeline.reset()
        return response

    def _on_set_pose(self, request: Any, response: Any) -> Any:
        assert self.pipeline is not None and self.pipeline.maps is not None
        self.pipeline.maps.hint(request.pose)
        return response
