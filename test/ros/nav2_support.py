"""The robot of `planar_robot` as Nav2 shows it to a localiser."""

import array

import numpy as np
from dds_support import LATCHED, at, logged, publish_extrinsics, publish_tf
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid
from planar_robot import FRONT, RESOLUTION, grid, laser_fields, planar, wheels_at
from sensor_msgs.msg import LaserScan
from std_msgs.msg import Header

from fracgm_ros.ros.messages import pose_message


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
