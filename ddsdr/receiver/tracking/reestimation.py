"""When a track's channel is appraised again, and on which slices."""

from __future__ import annotations

import math

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver.acquisition.lock import LEAST_PERIODS
from ddsdr.receiver.loop.hypothesis import stacked
from ddsdr.receiver.loop.state import SLICE, LoopConfig

_FOLD_SAMPLES, _LONGEST_FOLD = 2**15, 2**18  # a review folds a window, within these
_FIRST_CALM = 2**21  # samples: a link that seems not to change is reviewed after so many, then less often
_CALM_SAMPLES, _CALM_SECONDS = 2**22, 4.0
_QUICK_HARMONICS = 256  # a fold of more is slower to appraise, and so made less often
_CHANGE = 0.04  # in the residual's power over the lead's: a larger one is reviewed at once


class Reviews:
    """`recent` holds the latest slices, as many as one fold takes."""

    def __init__(self, paths: int, rate: float, harmonics: int) -> None:
        self.recent = np.zeros((0, paths), SLICE)
        self._rate = rate
        self._calmest = min(_CALM_SAMPLES * max(harmonics / _QUICK_HARMONICS, 1.0), _CALM_SECONDS * rate)
        self._reviewed, self._calm, self._usual_ratio = -math.inf, 0.0, math.nan

    def forget(self, paths: int) -> None:
        self.recent = np.zeros((0, paths), SLICE)

    def due(self, loop: LoopConfig, slices: Array, lost: bool) -> Array | None:
        """Take in a span's slices. Returns those to fold if a review is due: the latest, or the worst."""
        if lost:  # what ended the track is no part of its channel
            slices = slices[: np.argmax(np.cumsum(np.r_[0.0, slices["log_likelihood_ratio"][:, 0]]))]
        if not len(slices):
            return None
        length = self._fold_length(loop)
        keep = math.ceil(length / (loop.slice_periods * loop.period))
        stale = slices["end"][-1, 0] - 2 * max(_LONGEST_FOLD, length)
        usable = slices["used"][:, 0] > 0
        slices = slices if usable.all() else slices[usable]
        earlier = self.recent[:0] if len(slices) >= keep else self.recent
        recent = stacked([earlier, slices[-keep:]], copy=True)[-keep:]
        self.recent = chosen = recent[np.searchsorted(recent["end"][:, 0], stale) :]
        strongest = chosen[:, 0]
        if strongest["periods"].sum() < LEAST_PERIODS:
            return None

        ratio = float(strongest["noise"].mean() / strongest["power"].mean())
        doubt = _CHANGE + 4 * math.sqrt(
            1 / (strongest["periods"].sum() * loop.gate) + 2 / strongest["en0"].sum()
        )
        if runs := len(slices) // keep:
            noise, power = (slices[name][: runs * keep, 0].reshape(runs, keep) for name in ("noise", "power"))
            ratios = noise.sum(axis=1) / power.sum(axis=1)
            if math.log(ratios[worst := int(ratios.argmax())] / ratio) > doubt:
                chosen, ratio = slices[worst * keep : (worst + 1) * keep], float(ratios[worst])
        waited = int(strongest["end"][-1]) - self._reviewed
        changed = not abs(math.log(ratio / self._usual_ratio)) < doubt
        if waited < strongest["end"][-1] - strongest["start"][0] or not (changed or waited >= self._calm):
            return None
        self._calm = 0.0 if changed and self._calm else min(max(4 * self._calm, _FIRST_CALM), self._calmest)
        self._reviewed, self._usual_ratio = int(strongest["end"][-1]), ratio
        return chosen

    def _fold_length(self, loop: LoopConfig) -> float:
        wanted = max(_FOLD_SAMPLES * loop.period / loop.gate, loop.window_periods * loop.period)
        return max(min(wanted, _LONGEST_FOLD, self._rate), LEAST_PERIODS * loop.period)
