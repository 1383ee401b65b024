"""Which burst at one recorder is which at another, the hub, from the pattern of their times.

A hypothesis says that one burst is one of the hub's. It predicts the others to within the noise and the
drift. Each of the k bursts that then match, out of n, would do so by chance with p_i = 2·tolerance/spacing,
so

    evidence = −Σ ln p_i − ln C(n − 1, k − 1).

It must rule out chance. And no rival may explain the same bursts nearly as well, as one does for evenly
spaced bursts: each burst that only one recorder has, while both were recording, costs −ln(the chance of a
miss). Lost samples end a chain of matches, and the bursts after them are matched anew.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ddsdr.errors import warn
from ddsdr.model.arrays import Array
from ddsdr.network.continuity import informative, split_runs
from ddsdr.network.links import Heard, stamped_offset
from ddsdr.network.medium import MISTAKE, ROW_SIGMAS, Medium
from ddsdr.network.ties import Tie, Untied

_WINDOW, _SEEDS, _KEPT = 32, 4, 256  # bursts that are compared at once; those tried as a seed; hypotheses
_LEAST_MISS = 0.01
_MOST_CHANCE = 0.05  # that a chain meets a wrong burst while it looks for its next
_ODDS = -math.log(MISTAKE)


class _Hypotheses(NamedTuple):
    """Arrays with a line for each, likeliest first. `partners` has the hub's burst for each one, or −1."""

    seeds: Array
    partners: Array
    offsets: Array
    evidence: Array
    misses: Array
    bursts: int
    trials: int
    time: float


def tie_bursts(hub: Heard, other: Heard, names: Sequence[str], medium: Medium, stamp_error: float) -> Tie:
    """`names` are the senders that both heard."""
    trains = {name: _Train(hub, other, name, medium) for name in names}
    stamps, even = stamped_offset(hub, other, stamp_error), False
    while open_ones := {name: train.hypotheses() for name, train in trains.items() if train.is_open}:
        for name in open_ones:
            best, has_rival = _choose(name, open_ones, medium, stamps)
            trains[name].advance(open_ones[name], None if has_rival else best)
            even |= has_rival
    tie = Tie({}, {}, "bursts")
    for name, train in trains.items():
        here, there = train.links(medium.curvature())
        if len(there) >= 2:
            tie.hub[name], tie.other[name] = here, there
    pair = f"the bursts at {hub.name} and {other.name}"
    uneven = (
        f"{pair} are so few or so evenly spaced that they match in several ways; "
        "send more, at uneven intervals"
    )
    if len(tie.other) < 2:
        raise Untied(
            f"{uneven}, or start every recorder before the first"
            if even
            else f"{pair} do not match; check that the captures were made together, and that both hold three "
            "bursts or more of each transmitter"
        )
    if even:
        warn(f"some of {uneven}. Those are left out")
    return tie


def _choose(
    name: str, all_senders: Mapping[str, _Hypotheses], medium: Medium, stamps: tuple[float, float] | None
) -> tuple[int | None, bool]:
    """The best hypothesis if it rules out chance, and whether it has a rival. Other senders bear witness."""
    own = all_senders[name]
    evidence, misses = own.evidence.copy(), own.misses.astype(float)
    matches = np.count_nonzero(own.partners >= 0, axis=1)
    bursts = own.bursts
    for witness in (each for other, each in all_senders.items() if other != name):
        reach = 2 * medium.longest_flight + medium.most_drift * abs(witness.time - own.time)
        near = np.abs(own.offsets[:, None] - witness.offsets) <= reach
        evidence += np.max(np.where(near, witness.evidence, 0), axis=1, initial=0)
        misses += np.min(np.where(near, witness.misses, witness.bursts), axis=1)
        bursts += witness.bursts
    plausible = (evidence > math.log(own.trials) + _ODDS) & (matches >= 2)
    if not plausible.any():
        return None, False
    least = misses[plausible].min()
    costs = -misses * math.log(np.clip((least + 0.5) / (bursts + 1), _LEAST_MISS, 0.5))
    if stamps is not None:  # capped, since a computer's clock can be wrong by any amount
        std = math.hypot(stamps[1], medium.longest_flight, medium.most_drift * own.time)
        costs += np.minimum(((own.offsets - stamps[0]) / std) ** 2 / 2, 1.5 * _ODDS)
    # A short overlap has few misses only because it has few bursts.
    contenders = plausible & (2 * matches >= matches[plausible].max())
    best = int(np.argmin(np.where(contenders, costs, np.inf)))
    chosen = own.partners[best]
    differing = np.count_nonzero((own.partners >= 0) & (chosen >= 0) & (own.partners != chosen), axis=1)
    # Evenly spaced bursts, moved on by one, lose one match, and perhaps a few more to missed bursts.
    rivals = differing >= matches[best] - max(1, matches[best] // 4)
    return best, bool(np.any(rivals & (costs < costs[best] + _ODDS)))


class _Train:
    """One sender's bursts at both recorders, matched from the first to the last."""

    def __init__(self, hub: Heard, other: Heard, name: str, medium: Medium) -> None:
        self._here, self._there = informative(hub.links[name]), informative(other.links[name])
        self._spans, self._drift = (hub.span, other.span), medium.most_drift
        self._spacing = np.ptp(self._here["time"]) / max(len(self._here) - 1, 1)
        self._noise = float(np.median(np.hypot(self._here["std"], self._here["floor"])))
        self._partners = np.full(len(self._there), -1)
        self._chains = np.zeros(len(self._there), int)
        self._next = 0

    @property
    def is_open(self) -> bool:
        return self._next < len(self._there) - 1 and len(self._here) > 1

    def hypotheses(self) -> _Hypotheses:
        """For the next bursts that are not matched yet."""
        here, rows = self._here["time"], self._there[self._next : self._next + _WINDOW]
        times, count = rows["time"], len(rows)
        seeds = np.repeat(np.unique(np.linspace(0, count - 1, _SEEDS).round().astype(int)), len(here))
        offsets = times[seeds] - np.resize(here, len(seeds))
        expected = times - offsets[:, None]
        tolerance = self._tolerance(rows, rows[seeds, None])
        nearest = self._nearest(expected)
        matched = np.abs(here[nearest] - expected) <= tolerance
        matches = matched.sum(axis=1)
        surprises = -np.log(np.minimum(2 * tolerance / self._spacing, 1)) * (
            np.arange(count) != seeds[:, None]
        )
        ways = gammaln(count) - gammaln(matches) - gammaln(count - matches + 1)
        evidence = np.sum(surprises * matched, axis=1) - ways

        (hub_low, hub_high), (low, high) = self._spans
        low = low if self._next == 0 else times[0]
        high = high if self._next + count == len(self._there) else times[-1]
        margin = tolerance.max()
        misses = np.sum(~matched & (expected > hub_low + margin) & (expected < hub_high - margin), axis=1)
        during = np.searchsorted(here, high - offsets - margin) - np.searchsorted(
            here, low - offsets + margin
        )
        inside = (times > low + margin) & (times < high - margin)
        misses += np.maximum(during - np.sum(matched & inside, axis=1), 0)
        kept = np.argsort(misses - matches, kind="stable")[:_KEPT]
        partners = np.where(matched, nearest, -1)[kept]
        return _Hypotheses(
            seeds[kept], partners, offsets[kept], evidence[kept], misses[kept], count, len(here), times.mean()
        )

    def advance(self, hypotheses: _Hypotheses, best: int | None) -> None:
        """Follow a hypothesis from its seed both ways; or without one, give up some bursts."""
        if best is None:
            self._next += max(1, hypotheses.bursts // 4)
            return
        seed, chain = self._next + int(hypotheses.seeds[best]), self._chains.max() + 1
        self._partners[seed], self._chains[seed] = hypotheses.partners[best, hypotheses.seeds[best]], chain
        for step in (-1, 1):
            last, chance = seed, 0.0
            for index in range(seed + step, -1 if step < 0 else len(self._there), step):
                if self._partners[index] >= 0 or chance > _MOST_CHANCE:
                    break
                row, anchor = self._there[index], self._there[last]
                expected = self._here["time"][self._partners[last]] + row["time"] - anchor["time"]
                nearest, tolerance = int(self._nearest(expected)), float(self._tolerance(row, anchor))
                chance += 2 * tolerance / self._spacing
                if (
                    abs(self._here["time"][nearest] - expected) <= tolerance
                    and nearest != self._partners[last]
                ):
                    self._partners[index], self._chains[index], last, chance = nearest, chain, index, 0.0
        self._next = last + 1

    def links(self, curvature: float) -> tuple[Array, Array]:
        """The hub's bursts, whose own times count as those of sending, and the other's on that count."""
        partners, first = np.unique(self._partners, return_index=True)
        partners, first = partners[partners >= 0], first[partners >= 0]
        here, there = self._here[partners], self._there[first]
        there["delay"], there["time"] = there["time"] - here["time"], here["time"]
        there["hub_std"], there["run"] = here["std"], self._chains[first]
        there = split_runs(there, curvature) if len(there) >= 2 else there
        return here[np.isin(here["time"], there["time"])], there

    def _tolerance(self, rows: Array, anchors: Array) -> Array:
        variance = sum(each["std"] ** 2 + each["floor"] ** 2 + self._noise**2 for each in (rows, anchors))
        return np.asarray(
            ROW_SIGMAS * np.sqrt(variance) + self._drift * np.abs(rows["time"] - anchors["time"])
        )

    def _nearest(self, times: Array) -> Array:
        here = self._here["time"]
        return np.asarray(np.searchsorted((here[1:] + here[:-1]) / 2, times))
