# Every parameter with its default. Copy it, change what you need, and pass it as params_file.
/**:
  ros__parameters:
    # Input: two cloud topics, one stream of scans, matched points, scans in a map, or for one.
    # One of: pair, sequential, correspondences, localize, map.
    mode: pair
    # Edge of the finest voxel grid; 0 chooses it from the data.
    voxel_size: 0.0
    # Largest error of a right match (the paper's sigma); 0 chooses it from the data.
    noise_bound: 0.0
    # Confidence needed to accept a result. Higher: fewer wrong results, more rejections.
    min_confidence: 0.5
    # Geman-McClure threshold, in noise bounds.
    c: 1.0
    # Most FracGM iterations.
    max_iterations: 100
    # FracGM stops when psi is smaller.
    tolerance: 1.0e-6
    # FracGM variant. One of: rigid, linear, decoupled.
    method: rigid
    # What may move: 4dof is x, y, z and yaw; planar has no z; auto is planar for 2D scans. One of:
    # auto, 6dof, 4dof, planar.
    motion: auto
    # Inlier selection before FracGM: many greedy cliques, the exact maximum clique, or none. One
    # of: greedy, max_clique, none.
    pruning: greedy
    # Seconds that the maximum clique search may take.
    clique_time_limit: 1.0
    # Who computes normals and FPFH. One of: native, open3d.
    features: native
    # Points nearer to the sensor are dropped.
    min_range: 0.0
    # Points farther from the sensor are dropped; 0 keeps all.
    max_range: 0.0
    # Drop points in this box of the cloud's frame: lowest x, y, z, then highest x, y, z.
    body_box: [0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
    # Threads to use; 0 takes one per core, up to 8.
    threads: 0
    # What odometry aligns each scan to: a bounded local map, or the last accepted scan. One of:
    # local_map, scan.
    reference: local_map
    # Undo the motion within a sweep where points carry times.
    deskew: true
    # Rejected scans in a row after which odometry is lost.
    lost_after: 5
    # Seconds that a search between two clouds may take; 0 is no limit.
    time_limit: 0.0
    # Metres from which a bump or a step, up or down, is an obstacle in a map's grid.
    min_obstacle_height: 0.08
    # Metres above the ground that the robot needs; 0 is 1.5, or 0.2 over a higher sensor.
    max_obstacle_height: 0.0
    # Which target a source meets: the one nearest in stamp, or the last one heard. One of:
    # approximate, latest.
    sync: approximate
    # Seconds that the stamps of an approximate pair may differ.
    max_stamp_gap: 0.08
    # Reliability of the subscriptions; auto follows the publishers. One of: auto, reliable,
    # best_effort.
    qos: auto
    # Frame of the pose; empty: the target's frame, odom_fracgm, target or map, by mode.
    parent_frame: ""
    # Name of the moving frame on TF; empty: the root of the source's tree.
    child_frame: ""
    # Publish the pose of this frame, looked up on TF; empty: the source's frame.
    base_frame: ""
    # Publish the transform on /tf.
    publish_tf: true
    # On /tf, hang the parent frame below the child frame.
    invert_tf: false
    # Most poses kept in ~/path.
    path_length: 1000
    # Cloud, folder or map.yaml to localise in (empty: the target topic), or to save to.
    map: ""
    # Metres between the cells or points of a map that is made; 0 chooses it, and 0.05 on map.
    map_resolution: 0.0
    # Seconds between two grids on the topic map; 0 publishes none.
    map_update_interval: 2.0
    # Frame of the robot's own odometry on TF, such as odom, to use as a motion prior.
    prior_frame: ""
    # Turn the odometry frame so that its z points up, by the IMU's accelerometer.
    level_by_gravity: false
    # Seconds by which a correction, such as map to odom, is dated ahead.
    transform_tolerance: 0.5
    # Seconds that a cloud waits for the transforms at its stamp.
    transform_timeout: 0.25
    # Topics of more scanners to localise with, separated by commas.
    extra_sources: ""
    # Where the base starts in the map: x y yaw, or x y z roll pitch yaw.
    initial_pose: ""
    # File that keeps the last pose in the map, to start there after a restart.
    pose_file: ""
