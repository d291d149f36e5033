#!/usr/bin/env bash
# Usage: create_venv.sh PYTHON VENV. Makes an environment in which rclpy imports, and writes the
# versions that pip must keep to into VENV/constraints.txt.
set -euo pipefail
python=$1 venv=$2 runtime=$(cd "$(dirname "$0")" && pwd)

fail() { echo "error: $*" >&2; exit 1; }

create() {
    "$python" -m venv "$@" "$venv" || fail "cannot make $venv: sudo apt install python3-venv"
}

over_sourced_ros() {
    "$python" -c 'import rclpy' || fail "$python cannot import rclpy of ROS $ROS_DISTRO: set PYTHON"
    create --system-site-packages
    # ROS's binaries are built against the system's NumPy.
    "$python" -c 'import numpy; print(f"numpy=={numpy.__version__}")' > "$venv/constraints.txt"
    # Numba does not import beside an older coverage, and ROS's development tools bring one.
    "$venv/bin/python" -m pip install -q "coverage>=7.6.1"
}

with_ros_wheels() {
    [ "$(uname -sm)" = "Linux x86_64" ] || fail "ROS wheels are for x86-64 Linux: source a ROS 2"
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 10))' ||
        fail "$python is older than 3.10: set PYTHON"
    "$runtime/system_packages.sh" compiler "$python"
    create
    cp "$runtime/constraints.txt" "$venv/constraints.txt"
    echo "No ROS is sourced: installing rclpy and Fast DDS into $venv"
    "$venv/bin/python" -m pip install -q -c "$venv/constraints.txt" -r "$runtime/ros-wheels.txt"
    "$runtime/build_messages.sh" "$venv" tf2_msgs
    # A .pth file, so that an edited stand-in needs no new install.
    echo "$runtime/stand_ins" > "$(echo "$venv"/lib/python3*/site-packages)/ros_stand_ins.pth"
}

if [ -n "${ROS_DISTRO:-}" ]; then over_sourced_ros; else with_ros_wheels; fi
