"""The robot of `planar_robot` as Nav2 shows it to a localiser, and `fracgm_amcl` as one."""

import array
import sys
from contextlib import contextmanager

import numpy as np
from dds_support import LATCHED, at, call, logged, publish_extrinsics, publish_tf
from geometry_msgs.msg import PoseWithCovarianceStamped
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState, GetState
from nav_msgs.msg import OccupancyGrid
from planar_robot import FRONT, RESOLUTION, grid, laser_fields, planar, wheels_at
from sensor_msgs.msg import LaserScan
from std_msgs.msg import Header

from demo.node_process import Process, ros_arguments
from demo.probe import Probe
from fracgm_ros.ros.messages import pose_message


@contextmanager
def amcl(namespace, *arguments, hidden=(), **parameters):
    """Start the node as though the packages in `hidden` were not installed."""
    code = f"import sys; sys.modules.update(dict.fromkeys({hidden})); "
    code += "from fracgm_ros.ros.main import amcl_main; amcl_main()"
    options = ros_arguments(namespace, *arguments, **parameters)
    with Process([sys.executable, "-c", code, *options]) as process:
        probe = Probe(process, namespace, "amcl")
        probe.poses = probe.listen(PoseWithCovarianceStamped, "amcl_pose")
        try:
            yield probe
        finally:
            probe.close()
    assert process.child.returncode == 0, process.log
    assert "Traceback" not in process.log and "internal error" not in process.log, process.log


def change(probe, label):
    """Return whether a transition succeeded, and the state after it."""
    success = call(probe, ChangeState, "change_state", transition=Transition(label=label)).success
    return success, call(probe, GetState, "get_state").current_state.label


def stamp_of(index):
    return 100 + index / 10


def serve_map(probe, topic, yaw=0.0):
    message = OccupancyGrid(header=Header(frame_id="map"))
    message.info.height, message.info.width = grid().cells.shape
    message.info.resolution = RESOLUTION
    message.info.origin = pose_message(planar(*grid().corner, yaw))
    message.data = array.array("b", grid().cells.tobytes())
    probe.node.create_publisher(OccupancyGrid, topic, LATCHED).publish(message)
    logged(probe, "the map has")


def initial_pose(pose):
    message = PoseWithCovarianceStamped(header=Header(frame_id="map"))
    message.pose.pose = pose_message(pose)
    return message


def mount(probe, frame="front", pose=FRONT, topic="/tf_static"):
    publish_extrinsics(probe, "base_footprint", frame, pose, topic)


def laser(index, frame="front", pose=FRONT, half_view=np.pi):
    header = Header(stamp=at(stamp_of(index)).to_msg(), frame_id=frame)
    return LaserScan(header=header, **laser_fields(index, pose, half_view))


def move(probe, index, topic="/tf"):
    publish_tf(probe, stamp_of(index), wheels_at(index), "odom", "base_footprint", topic=topic)


def send_laser(probe, topic, message):
    probe.deliver(probe.publisher(topic, kind=LaserScan), message)
