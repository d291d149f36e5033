"""Where in a whole map a cloud may lie: FPFH matches, grown into poses place by place."""

from __future__ import annotations

import numpy as np

from fracgm_ros.cloud.pyramid import Pyramid
from fracgm_ros.compute.threads import run_ranges
from fracgm_ros.consensus.graph import compatibility_graph
from fracgm_ros.consensus.hypotheses import clique_poses, first_distinct
from fracgm_ros.features.keypoints import keypoints_of
from fracgm_ros.features.matching import nearest_sources
from fracgm_ros.geometry import Array
from fracgm_ros.icp.pair import CloudPair
from fracgm_ros.localization.places import Tiles
from fracgm_ros.registration.planar.correlation import correlate
from fracgm_ros.registration.search import GRAPH_SHARE, NOISE_BOUND, ROUNDS
from fracgm_ros.settings import Settings
from fracgm_ros.validation.scoring import COARSE, score_of

# Radii of the cloud: the distance between two places, and how far each one's matches reach.
PLACE_SPACING, PLACE_REACH = 1.5, 2.0
# Each place's matches and cliques, and its distinct poses that are verified.
MATCHES, SEEDS, POSES_PER_PLACE = 1200, 200, 6
# A map of few places affords so many cliques and poses in all, shared among them.
SPARE_SEEDS, SPARE_POSES = 6000, 600
# The peaks of a 2D correlation that are verified.
PLANAR_POSES = 300


def propose(cloud: Pyramid, whole: Pyramid, count: int, settings: Settings) -> Array:
    """Return up to `count` distinct (H, 4, 4) ``T_map_cloud``, likeliest first."""
    pair = CloudPair(cloud, whole, settings.threads, settings.motion)
    if pair.is_2d:
        level, poses = 2, correlate(pair)[: 4 * PLANAR_POSES]
        poses = poses[first_distinct(pair.coordinates(poses), PLANAR_POSES)]
    else:
        keypoint_level = cloud.level_for(ROUNDS[0].keypoints)
        level, poses = max(keypoint_level // 2 * 2, 2), _from_matches(pair, keypoint_level)
    if not len(poses):
        return poses
    for _ in range(2):
        fit = pair.align_coarsely(poses, level, COARSE.num_samples, COARSE.scales)
        poses = fit.poses
    # A scan that belongs in a map lies in it whole.
    scores = score_of(pair, fit, 1, np.zeros(len(poses))) * fit.num_inliers**2
    poses = poses[np.argsort(-scores, kind="stable")]
    return pair.uncentred(poses[first_distinct(pair.coordinates(poses), count)])


def _from_matches(pair: CloudPair, level: int) -> Array:
    """Each keypoint of the map has one match, so its cost does not grow with the places."""
    ours, theirs = (keypoints_of(cloud, level, False) for cloud in (pair.source, pair.target))
    partner, distance = nearest_sources(ours.descriptors, theirs.descriptors, pair.threads)
    cell_size, radius = pair.target.cell_size(level), pair.source.radius
    tiles = pair.target.cached(("tiles", level), lambda: Tiles(theirs.surfels, 4 * cell_size))
    places = Tiles(tiles.centres, PLACE_SPACING * radius).centres
    share = max(len(places), 1)
    seeds, kept = max(SEEDS, SPARE_SEEDS // share), max(POSES_PER_PLACE, SPARE_POSES // share)

    def poses_at(place: Array) -> Array:
        rows = tiles.around(place, PLACE_REACH * radius)
        rows = rows[
            _mutual_first(partner[rows], distance[rows])[: max(MATCHES, min(2 * seeds, 3000))]
        ]
        source, target = ours.surfels[partner[rows]], theirs.surfels[rows]
        ends, normals = (source[:, :3], target[:, :3]), (source[:, 3:], target[:, 3:])
        graph = compatibility_graph(*ends, GRAPH_SHARE * NOISE_BOUND * cell_size, 1, normals)
        first = np.arange(min(seeds, len(rows)))
        poses = clique_poses(graph, *ends, NOISE_BOUND * cell_size, first, 1)[0][: 8 * kept]
        coordinates = pair.coordinates(poses) / max(1.0, cell_size / (2 * pair.voxel_size))
        distinct: Array = poses[first_distinct(coordinates, kept)]
        return distinct

    shares = run_ranges(lambda a, b: [*map(poses_at, places[a:b])], len(places), pair.threads)
    return np.concatenate([np.empty((0, 4, 4)), *(poses for each in shares for poses in each)])


def _mutual_first(partner: Array, distance: Array) -> Array:
    """Order matches so that each partner's nearest comes first, then each one's second, ..."""
    grouped = np.lexsort((distance, partner))
    rank = np.arange(len(grouped)) - np.searchsorted(partner[grouped], partner[grouped])
    order: Array = grouped[np.lexsort((distance[grouped], rank))]
    return order
