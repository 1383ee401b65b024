"""Track maintenance: paths that go are dropped, and those that come are added, while the loop runs on."""

from __future__ import annotations

from dataclasses import replace

from ddsdr.receiver.acquisition.acquirer import Acquirer
from ddsdr.receiver.acquisition.lock import Lock
from ddsdr.receiver.acquisition.plans import SearchPlan
from ddsdr.receiver.channel.dwell import Dwell
from ddsdr.receiver.channel.pull_in import pull_in
from ddsdr.receiver.front.buffer import Block
from ddsdr.receiver.probabilities import exceeds_noise

_FIRST_WAIT_SAMPLES, _FIRST_WAIT_SECONDS = 2**20, 0.25  # for a missing path: whichever is sooner
_LONGEST_WAIT = 8  # times that. It doubles with each search that finds none.
_MERGED_CELLS = 0.1  # two paths this close have become one


def surviving_paths(recent: Dwell) -> list[int]:
    """The strongest, and the others that are still there in these usable slices and have not merged."""
    hypothesis, window = recent.hypothesis, recent.loop.window_periods * recent.loop.period
    kept, en0s = [0], recent.slices["en0"].mean(axis=0)
    for index, path in enumerate(hypothesis.paths[1:], 1):
        gaps = [hypothesis.cells_apart(path, hypothesis.paths[other], window) for other in kept]
        if exceeds_noise(en0s[index], len(recent.slices)) and min(gaps) > _MERGED_CELLS:
            kept.append(index)
    return kept


class PathMaintenance:
    """Searches now and then for the paths that were asked for and are not tracked."""

    def __init__(self, acquirer: Acquirer, plan: SearchPlan, last_search: int) -> None:
        self._acquirer, self._plan = acquirer, plan
        self._last_search, self._waits = last_search, 1

    def with_missing_paths(self, recent: Dwell, kept: list[int]) -> Lock | None:
        """A lock on the reported ones of these paths and on new ones after them; None if there is none."""
        hypothesis, now = recent.hypothesis, recent.samples[1]
        reported = tuple(path for index in kept if not (path := hypothesis.paths[index]).hidden)
        wait = self._waits * min(_FIRST_WAIT_SAMPLES, _FIRST_WAIT_SECONDS * hypothesis.rate)
        if len(reported) >= hypothesis.config.paths or now - self._last_search < wait:
            return None
        self._last_search, self._waits = now, min(2 * self._waits, _LONGEST_WAIT)
        block = recent.block
        first = max(now - self._plan.block_length(hypothesis.config), block.first)
        latest = Block(block.samples[first - block.first : now - block.first], first)
        dwell = pull_in(replace(hypothesis, paths=reported), latest)
        if dwell is None:
            return None
        lock = self._acquirer.with_paths(
            Lock.on(dwell), self._plan, recent.loop.window_periods * recent.loop.period
        )
        if len(lock.hypothesis.reported) <= len(reported):
            return None
        self._waits = 1
        return lock
