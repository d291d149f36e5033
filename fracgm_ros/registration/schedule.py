"""The order in which rounds and viewpoints are tried, until the verdict is certain."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from fracgm_ros.cloud.pyramid import Pyramid
from fracgm_ros.cloud.scan import Scan, Viewpoint
from fracgm_ros.compute.threads import run_all
from fracgm_ros.geometry import Array
from fracgm_ros.registration.result import Stopwatch
from fracgm_ros.registration.search import ROUNDS, Round, Search
from fracgm_ros.settings import Settings
from fracgm_ros.validation.clouds import Verdict, judge
from fracgm_ros.validation.scoring import Comparison

# Confidence at which no further round is tried.
CERTAIN = 0.9
# Rounds that take each cloud's origin for its sensor, before other viewpoints are looked for.
TRUSTING_ROUNDS = 2


class Attempts:
    """Searches between two scans: one, or up to three if a scan's origin is not its sensor."""

    def __init__(
        self, scans: tuple[Scan, Scan], voxel_size: float, settings: Settings, watch: Stopwatch
    ) -> None:
        self._scans, self._voxel_size = scans, voxel_size
        self._settings, self._watch = settings, watch
        self._searches: dict[tuple[Pyramid, ...], Search] = {}

    def best(self, initial: Array | None) -> tuple[Search, Verdict] | None:
        """Return the best verdict and its search; None if no pose was found.

        `initial` is tried last, and only replaces a worse verdict: so a wrong guess cannot spoil
        what is found without one.
        """
        verdicts: dict[Search, Verdict] = {}
        for search, size in self._rounds():
            if search.run(size) and (verdict := self._judge(search)):
                verdicts[search] = verdict
                if verdict.confidence >= max(CERTAIN, self._settings.min_confidence):
                    return search, verdict
        found = list(verdicts.items())
        if initial is not None:
            for search in self._searches.values():
                search.consider_guess(initial)
                if verdict := self._judge(search):
                    found.append((search, verdict))
        return max(found, key=lambda entry: self._rank(entry[1]), default=None)

    def _rank(self, verdict: Verdict) -> tuple[float, float]:
        """Rank rejected poses by their lead: a right but loosely held one has no confidence."""
        is_accepted = verdict.confidence >= self._settings.min_confidence
        return verdict.confidence if is_accepted else 0.0, verdict.lead

    def _rounds(self) -> Iterator[tuple[Search, Round]]:
        trusting = self._search("origin")
        for size in ROUNDS[:TRUSTING_ROUNDS]:
            yield trusting, size
        with self._watch.stage("viewpoints"):
            self._search("estimated")
            self._search("unknown")
        for search in self._searches.values():
            if search is not trusting:
                yield search, ROUNDS[TRUSTING_ROUNDS - 1]
        for size in ROUNDS[TRUSTING_ROUNDS:]:
            for search in self._searches.values():
                yield search, size

    def _search(self, viewpoint: Viewpoint) -> Search:
        threads = self._settings.threads if viewpoint != "origin" else 1  # those are at hand
        tasks = [partial(scan.pyramid, self._voxel_size, viewpoint) for scan in self._scans]
        source, target = run_all(tasks, threads)
        if (source, target) not in self._searches:
            pair = Comparison(source, target, self._settings.threads)
            self._searches[source, target] = Search(pair, self._settings, self._watch)
        return self._searches[source, target]

    def _judge(self, search: Search) -> Verdict | None:
        with self._watch.stage("verdict"):
            standing = search.standing()
            return None if standing is None else judge(search.comparison, standing)
