"""When a track's channel is estimated again, and from which slices.

An estimate costs as much as many slices do. So it is made when the residual's power changes against the
pilot's, which is how a new echo shows, and otherwise at growing intervals.
"""

from __future__ import annotations

import math

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver import empirical
from ddsdr.receiver.channel.dwell import LEAST_PERIODS
from ddsdr.receiver.loop.run import stacked
from ddsdr.receiver.loop.state import SLICE, LoopConfig
from ddsdr.receiver.probabilities import CLEAR_SIGMAS

_LEAST_SAMPLES, _MOST_SAMPLES = 2**15, 2**18  # an estimate takes one window, within these
_FIRST_INTERVAL = 2**21  # samples, for a link that seems not to change
_LONGEST_INTERVAL, _LONGEST_SECONDS = 2**22, 4.0
_QUICK_HARMONICS = 256  # an estimate of more is slower, and so made less often


class Reestimation:
    """`recent` holds the latest usable slices, as many as one estimate takes."""

    def __init__(self, paths: int, rate: float, harmonics: int) -> None:
        self.recent = np.zeros((0, paths), SLICE)
        self._rate = rate
        self._longest = min(
            _LONGEST_INTERVAL * max(harmonics / _QUICK_HARMONICS, 1.0), _LONGEST_SECONDS * rate
        )
        self._last, self._interval, self._last_ratio = -math.inf, 0.0, math.nan

    def forget(self, paths: int) -> None:
        self.recent = np.zeros((0, paths), SLICE)

    def due(self, loop: LoopConfig, slices: Array, is_lost: bool) -> Array | None:
        """Take in a dwell's slices. If an estimate is due, returns those for it: the latest, or the worst."""
        if is_lost:  # what ended the track is no part of its channel
            slices = slices[: np.argmax(np.cumsum(np.r_[0.0, slices["log_likelihood_ratio"][:, 0]]))]
        if not len(slices):
            return None
        length = self._length(loop)
        count = math.ceil(length / (loop.slice_periods * loop.period))
        usable = self._keep(slices, count, 2 * max(_MOST_SAMPLES, length))
        chosen, latest = self.recent, self.recent[:, 0]
        if latest["periods"].sum() < LEAST_PERIODS:
            return None

        ratio = float(latest["noise"].mean() / latest["power"].mean())
        ratio_std = math.sqrt(1 / (latest["periods"].sum() * loop.gate) + 2 / latest["en0"].sum())
        tolerance = empirical.RESIDUAL_CHANGE + CLEAR_SIGMAS * ratio_std
        if runs := len(usable) // count:
            noise, power = (
                usable[name][: runs * count, 0].reshape(runs, count) for name in ("noise", "power")
            )
            ratios = noise.sum(axis=1) / power.sum(axis=1)
            if math.log(ratios[worst := int(ratios.argmax())] / ratio) > tolerance:
                chosen, ratio = usable[worst * count : (worst + 1) * count], float(ratios[worst])
        now = int(latest["end"][-1])
        has_changed = not abs(math.log(ratio / self._last_ratio)) < tolerance
        overlaps_the_last = latest["start"][0] < self._last
        if overlaps_the_last or not (has_changed or now - self._last >= self._interval):
            return None
        longer = min(max(4 * self._interval, _FIRST_INTERVAL), self._longest)
        self._interval = 0.0 if has_changed and self._interval else longer
        self._last, self._last_ratio = now, ratio
        return chosen

    def _keep(self, slices: Array, count: int, longest: float) -> Array:
        """Update `recent`, with no slice from over `longest` samples ago. Returns the usable ones."""
        is_usable = slices["used"][:, 0] > 0
        usable = slices if is_usable.all() else slices[is_usable]
        earlier = self.recent[:0] if len(usable) >= count else self.recent
        recent = stacked([earlier, usable[-count:]], copy=True)[-count:]
        self.recent = recent[np.searchsorted(recent["end"][:, 0], slices["end"][-1, 0] - longest) :]
        return usable

    def _length(self, loop: LoopConfig) -> float:
        wanted = max(_LEAST_SAMPLES * loop.period / loop.gate, loop.window_periods * loop.period)
        return max(min(wanted, _MOST_SAMPLES, self._rate), LEAST_PERIODS * loop.period)
