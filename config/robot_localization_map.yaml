# Poses in a map for robot_localization. Pass this file to both nodes. The filter alone publishes
# map -> odom; the wheels, or a second filter, publish odom -> base_link.
fracgm:
  ros__parameters:
    mode: localize
    base_frame: base_link
    prior_frame: odom
    publish_tf: false

ekf_filter_node:
  ros__parameters:
    two_d_mode: true
    publish_tf: true
    map_frame: map
    odom_frame: odom
    base_link_frame: base_link
    world_frame: map
    # Switches: x y z, roll pitch yaw, their velocities, and linear acceleration.
    pose0: fracgm/pose_with_covariance
    pose0_config: [true, true, false, false, false, true,
                   false, false, false, false, false, false, false, false, false]
    odom0: odom
    odom0_config: [false, false, false, false, false, false,
                   true, true, false, false, false, true, false, false, false]
