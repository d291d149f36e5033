"""``fracgm_amcl``: AMCL's parameters as the node's, and localisation with AMCL's conventions."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

from fracgm_ros.io.occupancy_grid import OccupancyGrid
from fracgm_ros.modes.belief import Belief, belief_at
from fracgm_ros.modes.estimate import Job, ModeResult
from fracgm_ros.modes.frame_tree import FrameTree
from fracgm_ros.modes.localize import LocalizeMode
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.modes.stamped_cloud import StampedCloud, frame_name
from fracgm_ros.settings import MAX_LENGTH, Settings, setting

_ANY = (-MAX_LENGTH, MAX_LENGTH)
# The parameters of Humble's and Jazzy's AMCL that have no meaning here, with its defaults.
UNUSED_PARAMETERS = {
    "alpha1": 0.2,
    "alpha2": 0.2,
    "alpha3": 0.2,
    "alpha4": 0.2,
    "alpha5": 0.2,
    "beam_skip_distance": 0.5,
    "beam_skip_error_threshold": 0.9,
    "beam_skip_threshold": 0.3,
    "do_beamskip": False,
    "freespace_downsampling": False,
    "lambda_short": 0.1,
    "laser_likelihood_max_dist": 2.0,
    "laser_model_type": "likelihood_field",
    "max_beams": 60,
    "max_particles": 2000,
    "min_particles": 500,
    "pf_err": 0.05,
    "pf_z": 0.99,
    "recovery_alpha_fast": 0.0,
    "recovery_alpha_slow": 0.0,
    "resample_interval": 1,
    "robot_model_type": "nav2_amcl::DifferentialMotionModel",
    "save_pose_rate": 0.5,
    "sigma_hit": 0.2,
    "update_min_a": 0.2,
    "update_min_d": 0.25,
    "z_hit": 0.5,
    "z_max": 0.05,
    "z_rand": 0.5,
    "z_short": 0.05,
}


def _as_in_node(name: str, default: Any = None) -> Any:
    """Declare one of `NodeSettings` again, if need be with another default."""
    declared = next(each for each in fields(NodeSettings) if each.name == name)
    return setting(declared.default if default is None else default, **declared.metadata)


@dataclass(frozen=True)
class AmclSettings(Settings):
    """`Settings`, and those of AMCL's parameters that have a meaning here, with its defaults."""

    global_frame_id: str = setting("map", "Frame of the map.")
    odom_frame_id: str = setting("odom", "Frame of the robot's odometry; the motion prior.")
    base_frame_id: str = setting("base_footprint", "Frame whose pose amcl_pose gives.")
    scan_topic: str = setting("scan", "Topic of the scans; read when the node is configured.")
    map_topic: str = setting("map", "Topic of the map; read when the node is configured.")
    tf_broadcast: bool = setting(True, "Publish the transform from the map to the odometry frame.")
    transform_tolerance: float = _as_in_node("transform_tolerance", 1.0)
    set_initial_pose: bool = setting(False, "Start at initial_pose.")
    initial_x: float = setting(0.0, "Of the base, in metres.", range=_ANY, name="initial_pose.x")
    initial_y: float = setting(0.0, "Of the base, in metres.", range=_ANY, name="initial_pose.y")
    initial_z: float = setting(0.0, "Of the base, in metres.", range=_ANY, name="initial_pose.z")
    initial_yaw: float = setting(0.0, "In radians.", range=_ANY, name="initial_pose.yaw")
    always_reset_initial_pose: bool = setting(
        False, "Forget the last pose on activation and in a new map."
    )
    first_map_only: bool = setting(False, "Ignore every map after the first.")
    laser_min_range: float = setting(-1.0, "If above 0, it replaces min_range.", range=_ANY)
    laser_max_range: float = setting(100.0, "If above 0, it caps max_range.", range=_ANY)
    bond_heartbeat_period: float = setting(
        0.1, "Seconds between heartbeats; 0 or less: no bond.", range=_ANY, fixed=True
    )
    autostart_node: bool = setting(
        False, "Configure and activate without a lifecycle manager.", fixed=True
    )
    qos: str = _as_in_node("qos", "best_effort")
    extra_sources: str = _as_in_node("extra_sources")
    pose_file: str = _as_in_node("pose_file")
    transform_timeout: float = _as_in_node("transform_timeout")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("global_frame_id", "odom_frame_id", "base_frame_id"):
            if not frame_name(getattr(self, name)):
                raise ValueError(f"{name} must name a frame, got {getattr(self, name)!r}")
        if 0 < self.laser_max_range <= self.laser_min_range:
            raise ValueError(
                f"laser_max_range must be -1 or above laser_min_range ({self.laser_min_range}), "
                f"got {self.laser_max_range}"
            )
        self.for_node()

    def for_node(self) -> NodeSettings:
        """Return the same as the settings of ``mode:=localize``."""
        names = {each.name for each in fields(NodeSettings)}
        shared = {name: value for name, value in vars(self).items() if name in names}
        limits = [limit for limit in (self.laser_max_range, self.max_range) if limit > 0]
        shared.update(
            mode="localize",
            parent_frame=self.global_frame_id,
            prior_frame=self.odom_frame_id,
            base_frame=self.base_frame_id,
            publish_tf=self.tf_broadcast,
            min_range=self.laser_min_range if self.laser_min_range > 0 else self.min_range,
            max_range=min(limits, default=0.0),
        )
        return NodeSettings(**shared)

    def start(self) -> Belief | None:
        """Return the pose to start at, if one is set."""
        position = self.initial_x, self.initial_y, self.initial_z
        return belief_at(*position, 0.0, 0.0, self.initial_yaw) if self.set_initial_pose else None


class AmclMode(LocalizeMode):
    """Only the odometry frame gets a parent, and a map's yaw is ignored, as in Nav2.

    Attributes:
        amcl: may be replaced between two calls, as `settings` may.
    """

    def __init__(self, amcl: AmclSettings, tree: FrameTree) -> None:
        super().__init__(amcl.for_node(), tree)
        self.amcl = amcl

    def add(self, topic: str, cloud: StampedCloud) -> Job | None:
        is_ignored = topic == "target" and self.amcl.first_map_only and self.loaded is not None
        return None if is_ignored else super().add(topic, cloud)

    def place(self, estimate: ModeResult) -> ModeResult:
        estimate, odom = super().place(estimate), frame_name(self.settings.prior_frame)
        believed = estimate.believed and replace(estimate.believed, odometry_frame=odom)
        return replace(estimate, believed=believed)

    def _why_no_map(self) -> str:
        return "there is no map yet: activate the map server, or set map_topic"

    def _grid_of(self, message: Any) -> OccupancyGrid:
        grid = super()._grid_of(message)
        self._warn_of_yaw(grid, "so does this node, and RViz will draw the map turned")
        return replace(grid, origin=(*grid.origin[:2], 0.0))

    def _belief_in_new_map(self) -> Belief | None:
        if self.amcl.always_reset_initial_pose and self.state == "tracking":
            return self.amcl.start()
        return self.belief
