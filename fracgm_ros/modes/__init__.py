"""What the node and ``fracgm evaluate`` share: settings, pairing, one class per mode. No ROS."""
