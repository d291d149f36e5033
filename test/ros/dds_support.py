"""What the tests that talk to the node over DDS share. They wait for conditions, never for time."""

import array
import itertools
from functools import cache, partial

import numpy as np
from geometry_msgs.msg import TransformStamped
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.time import Time
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import PointField
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage
from tf2_ros import Buffer, TransformListener

from demo.probe import cloud_message
from fracgm_ros.geometry import invert, pose_error, rigid, transform_points
from fracgm_ros.io.pointcloud2 import POINT_FIELDS, TARGET_FIELDS, stamp_seconds
from fracgm_ros.ros.messages import transform_message
from fracgm_ros.simulation.lidar import Lidar, drive
from fracgm_ros.simulation.scenes import street

BEST_EFFORT = QoSProfile(depth=10, reliability=ReliabilityPolicy.BEST_EFFORT)
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
MOTION = rigid(Rotation.from_rotvec([0.2, -0.4, 1.1]).as_matrix(), [1.0, -2.0, 0.5])
T_BASE_LIDAR = rigid(Rotation.from_rotvec([0.0, 0.1, 1.5]).as_matrix(), [0.8, 0.1, 1.2])
# The relaxed iterations on many noisy rows never reach a tolerance of 0: a job that takes long.
ENDLESS = {"pruning": "none", "method": "linear", "tolerance": 0, "max_iterations": 1_000_000}

stamps = (float(second) for second in itertools.count(1000))


@cache
def scans(distort=False):
    """Twelve scans of a drive down a street."""
    return list(drive(street(100.0), 12, Lidar(), distort=distort))


def scan_message(index, stamp, frame="lidar"):
    return cloud_message(scans()[index].points.astype(np.float32), stamp, frame)


def truth(index, origin=0):
    """The pose of one scan in the frame of another."""
    return invert(scans()[origin].pose) @ scans()[index].pose


def matches_message(stamp, frame="camera", count=200, noise=0.0):
    """Matches that `MOTION` explains, but for every other one."""
    rng = np.random.default_rng(0)
    source = rng.uniform(-5, 5, (count, 3))
    target = transform_points(MOTION, source) + rng.normal(0, noise, (count, 3))
    target[1::2] = rng.uniform(-5, 5, (count // 2, 3))
    return cloud_message(np.c_[source, target], stamp, frame, POINT_FIELDS + TARGET_FIELDS)


def as_message(layout, stamp, frame):
    """A cloud of `cloud_layouts.packed`, as rclpy's message."""
    message = cloud_message(np.empty((0, 3)), stamp, frame)
    for name in ("height", "width", "point_step", "row_step", "is_bigendian", "is_dense"):
        setattr(message, name, getattr(layout, name))
    message.fields = [PointField(**vars(field)) for field in layout.fields]
    message.data = array.array("B", layout.data)
    return message


def with_stamp(messages, stamp):
    return [message for message in messages if abs(stamp_seconds(message) - stamp) < 1e-6]


def heard(probe, messages, stamp):
    """Wait for the message with this stamp."""
    return probe.wait(lambda: with_stamp(messages, stamp), f"the answer to stamp {stamp}")[-1]


def ask(probe, **clouds):
    """Send clouds; return the pose that answers the first."""
    probe.send(**clouds)
    return heard(probe, probe.poses, stamp_seconds(next(iter(clouds.values()))))


def fault(probe, verdict, **clouds):
    """Send clouds; return the status that counts them under this verdict."""
    before = probe.count(verdict)
    probe.send(**clouds)
    probe.wait(lambda: probe.count(verdict) > before, f"the verdict {verdict}")
    return probe.statuses["registration"][-1]


def told(probe, text, part="registration"):
    """Wait for a new status that says `text`."""
    statuses, start = probe.statuses[part], len(probe.statuses[part])
    return probe.wait(lambda: [s for s in statuses[start:] if text in s.message], repr(text))[0]


def logged(probe, text):
    probe.wait(lambda: text in probe.process.log, f"the log line {text!r}")


def call(probe, kind, name, **request):
    return probe.call(kind, f"{probe.name}/{name}", **request)


def try_parameter(probe, name, value):
    parameters = [Parameter(name, value=value).to_parameter_msg()]
    return call(probe, SetParameters, "set_parameters", parameters=parameters).results[0]


def set_parameters(probe, **values):
    for name, value in values.items():
        result = try_parameter(probe, name, value)
        assert result.successful, result.reason


def at(seconds):
    return Time(nanoseconds=round(1e9 * seconds))


def stamped(seconds, T_parent_child, parent, child):
    header = Header(stamp=at(seconds).to_msg(), frame_id=parent)
    transform = transform_message(T_parent_child)
    return TransformStamped(header=header, child_frame_id=child, transform=transform)


def publish_extrinsics(probe, base, sensor, T_base_sensor=T_BASE_LIDAR, topic="/tf_static"):
    """Publish a static edge, and wait until the node has it."""
    publisher = probe.node.create_publisher(TFMessage, topic, LATCHED)
    probe.deliver(publisher, TFMessage(transforms=[stamped(0, T_base_sensor, base, sensor)]))


def publish_tf(probe, *edge, topic="/tf"):
    """Publish the arguments of `stamped`, and wait until the node has them."""
    publish_edges(probe, [stamped(*edge)], topic)


def publish_edges(probe, transforms, topic="/tf"):
    probe.deliver(probe.publisher(topic, kind=TFMessage), TFMessage(transforms=transforms))


def listen_to_tf(probe):
    probe.buffer = Buffer()
    probe.listener = TransformListener(probe.buffer, probe.node)
    probe.connect()


def looked_up(probe, parent, child, stamp):
    """Wait until tf2 can answer; `listen_to_tf` must have been called."""
    known = partial(probe.buffer.can_transform, parent, child, at(stamp))
    probe.wait(known, f"tf2 to join {parent} and {child} at {stamp}")
    return probe.buffer.lookup_transform(parent, child, at(stamp))


def matrix(message):
    """The 4x4 matrix of a PoseStamped or TransformStamped, read without the product's help."""
    if hasattr(message, "transform"):
        t, q = message.transform.translation, message.transform.rotation
    else:
        t, q = message.pose.position, message.pose.orientation
    return rigid(Rotation.from_quat([q.x, q.y, q.z, q.w]).as_matrix(), [t.x, t.y, t.z])


def assert_near(message, expected):
    angle, distance = pose_error(matrix(message), expected)
    assert angle < 1.0 and distance < 0.15, f"{angle:.2f} degrees and {distance:.2f} m off"
