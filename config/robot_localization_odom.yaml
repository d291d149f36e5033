# Lidar odometry for robot_localization. Pass this file to both nodes. The filter alone publishes
# odom -> base_link. prior_frame stays empty: it would feed the filter's output back into it.
fracgm:
  ros__parameters:
    mode: sequential
    base_frame: base_link
    publish_tf: false

ekf_filter_node:
  ros__parameters:
    two_d_mode: true
    publish_tf: true
    map_frame: map
    odom_frame: odom
    base_link_frame: base_link
    world_frame: odom
    # Switches: x y z, roll pitch yaw, their velocities, and linear acceleration. Only the twist is
    # fused, because the pose is in odom_fracgm, which is not on TF.
    odom0: fracgm/odometry
    odom0_config: [false, false, false, false, false, false,
                   true, true, false, false, false, true, false, false, false]
