"""Runs in TEASER++'s own Python: one JSON request a line in, one JSON answer a line out."""

import json
import os
import sys
import time


def main() -> None:
    # TEASER++ prints its progress, so the answers get the real standard output to themselves.
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)

    import numpy as np
    from teaserpp_python import RobustRegistrationSolver as Solver

    print("ready", file=answers)
    for line in sys.stdin:
        source, target, bound, prune, time_limit, estimate_scale = json.loads(line)
        params = Solver.Params()
        params.noise_bound, params.estimate_scaling = bound, estimate_scale
        params.max_clique_time_limit = time_limit
        if not prune:
            params.inlier_selection_mode = Solver.INLIER_SELECTION_MODE.NONE
            params.rotation_tim_graph = Solver.INLIER_GRAPH_FORMULATION.COMPLETE
        solver, source, target = Solver(params), np.transpose(source), np.transpose(target)
        start = time.perf_counter()
        solver.solve(source, target)
        seconds = time.perf_counter() - start
        found = solver.getSolution()
        answer = [found.rotation.tolist(), found.translation.tolist(), found.scale, seconds]
        print(json.dumps(answer), file=answers)


if __name__ == "__main__":
    main()
