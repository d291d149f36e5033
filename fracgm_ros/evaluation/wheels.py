"""Whether a recording has the robot's own odometry on TF."""

from __future__ import annotations

from contextlib import suppress
from itertools import islice
from pathlib import Path

from fracgm_ros.errors import InputError
from fracgm_ros.evaluation.frames import tf_topics
from fracgm_ros.io.recordings import DamagedError, open_recording
from fracgm_ros.modes.stamped_cloud import frame_name

# Messages of TF that are looked at: some seconds of any robot's.
FIRST_MESSAGES = 1000


def wheels_frame(path: Path) -> str:
    """Return the frame that REP 105 calls odom, under any prefix; "" unless there is just one.

    A fault of the recording is left for the run to report.
    """
    parents: set[str] = set()
    with suppress(InputError, DamagedError), open_recording(path) as recording:
        topics = tf_topics(recording)
        for record in islice(recording.records(topics), FIRST_MESSAGES) if topics else ():
            parents |= {frame_name(each.header.frame_id) for each in record.decode().transforms}
    found = [name for name in parents if name.rpartition("/")[2] == "odom"]
    return found[0] if len(found) == 1 else ""
