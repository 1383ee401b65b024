"""Whether a peak is an arrival of a preamble: detect it against the noise, then judge its shape.

Two tests against noise share the false-alarm probability. The normalized matched filter takes the noise from
under the preamble, so it counts the preamble's own distortion as noise, which a short one cannot afford. The
cell-averaging CFAR takes it from the M dimensions before the preamble. With E the energy that the preamble
explains and R the energy of those,

    M·ln(1 + E/R)

is exponential with the mean 1 in noise of any level (Richards, Fundamentals of Radar Signal Processing).

Other traffic is no noise, and data is often like the preamble. So a peak that explains little must also beat
the peaks that are left around it, and no other known preamble may explain it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver import empirical
from ddsdr.receiver.detection.pulses import Matcher

_GUARD = 2  # samples before the preamble, into which a filter spreads it


class Arrival(NamedTuple):
    """`place` is an index of the matcher's shares."""

    place: int
    doppler: float
    share: float


class ArrivalTest:
    """`pfa` holds for each second. `rivals` are the other preambles that may be in the same samples."""

    def __init__(self, matcher: Matcher, pfa: float, rivals: Sequence[Matcher] = ()) -> None:
        self._matcher, self._rivals = matcher, rivals
        self._level = matcher.level(pfa, 1.0)
        if matcher.least_share(self._level) > empirical.PREAMBLE_SHARE:  # else the second test adds nothing
            self._level = matcher.level(pfa / 2, 1.0)

    @property
    def reach(self) -> int:
        """The samples before an arrival that the tests read. They read twice as many from its start on."""
        return max(each.length for each in (self._matcher, *self._rivals)) + _GUARD

    def least_shares(self, samples: Array) -> Array:
        """What passes for each whole onset, by either test."""
        matcher = self._matcher
        by_share = matcher.least_share(self._level)
        if by_share <= empirical.PREAMBLE_SHARE:
            return np.full(samples.size - matcher.length + 1, by_share)
        energies, lag = matcher.energies(samples), matcher.length + _GUARD
        before = np.r_[np.full(lag, np.inf), energies[:-lag]][: energies.size]
        before[before == 0] = np.inf  # silence that was filled in says nothing of the noise
        by_cfar = math.expm1(self._level / matcher.dimensions) * before / (energies + 1e-300)
        return np.asarray(np.clip(by_cfar, empirical.PREAMBLE_SHARE, by_share))

    def refusal(self, samples: Array, arrival: Arrival) -> str:
        """Why a peak that clears the noise is no arrival; empty if it is one."""
        if any(self._is_explained_by(rival, samples, arrival) for rival in self._rivals):
            return "another preamble explains it"
        if arrival.share < empirical.CROSS_CORRELATION_SHARE and not self._stands_out(samples, arrival):
            return "the data around it matches about as well"
        return ""

    def _stands_out(self, samples: Array, arrival: Arrival) -> bool:
        matcher = self._matcher
        around, place = _around(matcher, samples, arrival.place // matcher.phases, matcher.length + _GUARD)
        place += arrival.place % matcher.phases
        early, late = empirical.ECHO_CELLS
        room = min(empirical.ECHO_DIMENSIONS / 2 * matcher.dimensions / (late - early), 1.0)
        left = matcher.without(around, place, arrival.doppler, (round(early * room), round(late * room)))
        energies, onset = matcher.energies(around), place // matcher.phases
        shares = matcher.best_shares(left, energies)[0]
        # Where a packet begins, what follows its preamble may be that one's own late echoes.
        begins = energies[onset] > empirical.PACKET_RISE * energies[0]
        highest = (shares[:place] if begins else shares).max(initial=0.0)
        by_noise = matcher.least_share(math.log(shares.size * matcher.dopplers.size))
        return bool(highest < by_noise or arrival.share > empirical.OVER_THE_NEXT_PEAK * highest)

    def _is_explained_by(self, rival: Matcher, samples: Array, arrival: Arrival) -> bool:
        """Whether the peak is mostly gone once a better-fitting arrival of the rival is subtracted."""
        matcher, onset = self._matcher, arrival.place // self._matcher.phases
        first = max(onset - rival.length, 0)
        around = samples[first : onset + matcher.length + rival.length]
        shares, dopplers = rival.best_shares(around)
        if shares.max() < arrival.share:
            return False
        best = np.argmax(shares * np.repeat(rival.energies(around), rival.phases), keepdims=True)
        left = rival.without(around, int(best[0]), float(rival.tuned(around, best, dopplers[best])[0][0]))
        own = np.array([arrival.place - first * matcher.phases])
        before, after = (
            matcher.tuned(each, own, np.array([arrival.doppler]))[1] * matcher.energies(each)[onset - first]
            for each in (around, left)
        )
        return bool(after < before / empirical.OVER_THE_NEXT_PEAK)


def _around(matcher: Matcher, samples: Array, onset: int, reach: int) -> tuple[Array, int]:
    """The samples for all onsets within `reach` of this one, and its first place in them."""
    first = max(onset - reach, 0)
    return samples[first : onset + reach + matcher.length], (onset - first) * matcher.phases
