"""Which period of a steady pilot at one recorder is which at another, the hub.

A link's delay holds an unknown whole number N of periods T0. If all of a recorder's N are wrong by one, the
double difference of two senders is wrong by T0·(ρ_1 − ρ_2), where ρ are the links' slopes: 3 cm of distance
for 10 µs and 20 ppm. A sender's start that both recorders saw gives its N, and time stamps bound it. The
other senders' N follow from their own starts, or else from the geometry, since flight times are short beside
a period.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.signal import correlate

from ddsdr.errors import warn
from ddsdr.model.arrays import Array
from ddsdr.model.site import LONGEST_FLIGHT
from ddsdr.network.links import Heard, Start, slope, stamped_offset
from ddsdr.network.medium import MISTAKE, SITE_SIGMAS
from ddsdr.network.starts import CELLS
from ddsdr.units import format_quantity

# Of a period, for self paths and for known positions that are a little off. With more, two radios' starts
# could be a whole period out and still agree.
_SLACK = 1 / 2 - LONGEST_FLIGHT
_SAMPLED_ROWS = 25


class Untied(Exception):
    """Two captures cannot be put on one time axis. The message says why, and what to do."""


@dataclass
class Tie:
    """Two recorders' links on the hub's time axis, so that their delays differ as their arrivals do.

    Attributes:
        hub, other: by the sender's name. `time` is when the hub received the same part of the signal, and
            `axis_variance` how far off the recorder's axis may be there.
        by: "starts", "stamps" or "bursts".
        modulo: the senders whose delay was taken to be the shortest one that fits.
    """

    hub: dict[str, Array]
    other: dict[str, Array]
    by: str
    modulo: set[str] = field(default_factory=set)


class Flight(NamedTuple):
    """Bounds on a sender's flight to the other recorder less that to the hub: `low` and `high` times `apart`.

    `apart` is in seconds, and None if the recorders' distance is unknown.
    """

    low: float
    high: float
    apart: float | None

    def within(self, farthest: float) -> tuple[float, float]:
        """The middle and the half width, for recorders that are at most this many seconds apart."""
        scale = farthest if self.apart is None else self.apart
        return (self.high + self.low) / 2 * scale, (self.high - self.low) / 2 * scale


class _Evidence(NamedTuple):
    """One sender's N, its error in seconds, and the `axis_variance` of each recorder where it was found."""

    sender: str
    periods: int
    std: float
    axes: tuple[float, float]


def tie_steady(
    hub: Heard,
    other: Heard,
    flights: Mapping[str, Flight],
    period: float,
    stamp_error: float,
) -> Tie:
    """`flights` has the senders that both heard."""
    return _Pair(hub, other, flights, period).tie(stamped_offset(hub, other, stamp_error))


def _delay_at(link: Array, times: Array) -> Array:
    return np.asarray(np.interp(times, link["time"], link["delay"]))


def _sent(link: Array) -> Array:
    return np.asarray(np.maximum.accumulate(link["time"] - link["delay"]))


def _whole_periods(chances: Array, numbers: Array, period: float) -> tuple[int, float]:
    """The likeliest number, and an error in seconds that also covers a rare but far miss."""
    best = int(numbers[chances.argmax()])
    misses, shares = np.abs(numbers - best), chances / chances.sum()
    order = np.argsort(misses)
    farthest = misses[order][np.searchsorted(np.cumsum(shares[order]), 1 - MISTAKE)]
    return best, period * max(math.sqrt(shares @ misses**2), farthest / SITE_SIGMAS)


class _Pair:
    def __init__(self, hub: Heard, other: Heard, flights: Mapping[str, Flight], period: float) -> None:
        self._hub, self._other, self._flights = hub, other, flights
        self._period, self._farthest = period, LONGEST_FLIGHT * period
        self._names = f"{hub.name} and {other.name}"

    def tie(self, stamps: tuple[float, float] | None) -> Tie:
        starts = [
            evidence
            for name in self._flights
            for pair in product(self._hub.starts.get(name, []), self._other.starts.get(name, []))
            if (evidence := self._from_starts(name, *pair))
        ]
        stamped = self._from_stamps(*stamps) if stamps else None
        agreed = self._agreed(starts, stamped)
        key = min([*agreed, *([stamped] if stamped else [])], key=self._usual_variance)
        if agreed and key is stamped and not self._agree(agreed[0], key):
            key = min(agreed, key=self._usual_variance)
        tie = Tie({}, {}, "stamps" if key is stamped else "starts")
        for name in self._flights:
            periods = self._periods_of(name, key, agreed, tie)
            if periods is not None:
                tie.hub[name], tie.other[name] = self._on_hub_axis(name, periods, key)
        return tie

    def _from_starts(self, name: str, here: Start, there: Start) -> _Evidence | None:
        """None if the two are not whole periods apart, and so are not the same start."""
        cells, axes = 0, []
        for sign, heard, start in ((-1, self._hub, here), (1, self._other, there)):
            link = heard.links[name]
            row = link[min(int(np.searchsorted(link["counted"], start.time)), len(link) - 1)]
            cells += sign * (
                start.first + CELLS * round((row["time"] - row["delay"] - row["sent"]) / self._period)
            )
            axes.append(float(row["axis_variance"]))
        chances = np.maximum(correlate(there.chances, here.chances), 0)
        lags = cells + np.arange(len(chances)) - (len(here.chances) - 1)
        whole = lags % CELLS == 0
        if CELLS * chances[whole].sum() < MISTAKE:
            return None
        periods, std = _whole_periods(chances[whole], lags[whole] // CELLS, self._period)
        return _Evidence(name, periods, std, (axes[0], axes[1]))

    def _from_stamps(self, offset: float, std: float) -> _Evidence:
        period, assumed = self._period, self._farthest
        name = min(self._flights, key=lambda each: self._flights[each].within(assumed)[1])
        here, there = self._hub.links[name], self._other.links[name]
        middle, half = self._flights[name].within(assumed)
        # Both delays, carried back to when the later capture began: the stamps hold there.
        now = max(0.0, -offset)
        delays = [
            link["delay"][0] + slope(link) * (time - link["time"][0])
            for link, time in ((here, now), (there, now + offset))
        ]
        exact = (offset + middle + delays[0] - delays[1]) / period
        std = math.hypot(std, half / math.sqrt(3), 1e-3 * period)
        if std > period:
            return _Evidence(name, round(exact), std, (0.0, 0.0))
        numbers = round(exact) + np.arange(-6, 7)
        costs = ((numbers - exact) * period / std) ** 2 / 2
        periods, doubt = _whole_periods(np.exp(costs.min() - costs), numbers, period)
        # Stamps that fit no whole number are worse than the site says.
        return _Evidence(name, periods, doubt if 2 * costs.min() < SITE_SIGMAS**2 else period, (0.0, 0.0))

    def _agreed(self, starts: list[_Evidence], stamped: _Evidence | None) -> list[_Evidence]:
        """The starts that bear one another out. Stamps decide between equals, and can veto a lone start."""
        if not starts:
            if stamped:
                return []
            raise Untied(
                f"nothing ties the captures of {self._names} together: neither a transmitter's start nor a "
                "time stamp is in both. Start every recorder first, and then the transmitters one by one"
            )
        groups = [
            [one, *(each for each in starts if each is not one and self._agree(one, each))] for one in starts
        ]
        ranks = [
            (len({each.sender for each in group}), stamped is not None and self._agree(group[0], stamped))
            for group in groups
        ]
        best = groups[ranks.index(max(ranks))]
        if any(
            rank == max(ranks) and group[0] not in best for rank, group in zip(ranks, groups, strict=True)
        ):
            raise Untied(
                f"the transmitters' starts do not agree between {self._names}; check that the captures were "
                "made together, that each transmitter started only once, and that the period is over twice "
                "the flight time"
            )
        senders, stamps_agree = max(ranks)
        if stamped and not stamps_agree:
            off = format_quantity(abs(self._excess(best[0], stamped.sender, stamped.periods) or 0.0), "s")
            fault = f"the time stamps of {self._names} are {off} from what the transmitters' starts say"
            if senders == 1:
                raise Untied(
                    f"{fault}; if the stamps are wrong, add --ignore-timestamps or raise stamp_error"
                )
            warn(f"{fault}; going by the starts")
        return best

    def _excess(self, key: _Evidence, name: str, periods: int) -> float | None:
        """With these N: a sender's difference of arrivals, less the key's. None if they never overlap."""
        if name == key.sender:
            return (periods - key.periods) * self._period
        here, there = self._hub.links[key.sender], self._other.links[key.sender]
        sent = there["time"] - there["delay"] - key.periods * self._period
        at_hub = np.interp(sent, _sent(here), here["time"], np.nan, np.nan)
        mine, theirs = self._hub.links[name], self._other.links[name]
        inside = (at_hub >= mine["time"][0]) & (at_hub <= mine["time"][-1])
        inside &= (there["time"] >= theirs["time"][0]) & (there["time"] <= theirs["time"][-1])
        if not inside.any():
            return None
        variance = np.abs(there["axis_variance"] - key.axes[1])
        variance += np.abs(np.interp(at_hub, here["time"], here["axis_variance"]) - key.axes[0])
        rows = np.flatnonzero(inside & (variance <= 2 * variance[inside].min() + self._period**2))
        rows = rows[:: -(-len(rows) // _SAMPLED_ROWS)]
        difference = (
            _delay_at(theirs, there["time"][rows]) + periods * self._period - _delay_at(mine, at_hub[rows])
        )
        return float(np.median(difference - (there["time"][rows] - at_hub[rows])))

    def _agree(self, one: _Evidence, other: _Evidence) -> bool:
        excess = self._excess(one, other.sender, other.periods)
        if excess is None:
            return False
        middle, half = self._expected(one.sender, other.sender)
        axes = sum(abs(a - b) for a, b in zip(one.axes, other.axes, strict=True))
        std = math.sqrt(one.std**2 + other.std**2 + axes)
        return abs(excess - middle) <= half + _SLACK * self._period + SITE_SIGMAS * std

    def _expected(self, key: str, name: str) -> tuple[float, float]:
        """The middle and the half width of what `_excess` can be."""
        if name == key:
            return 0.0, 0.0
        (key_middle, key_half), (middle, half) = (
            self._flights[each].within(self._farthest) for each in (key, name)
        )
        return middle - key_middle, half + key_half

    def _usual_variance(self, evidence: _Evidence) -> float:
        links = self._hub.links[evidence.sender], self._other.links[evidence.sender]
        axes = (
            np.median(np.abs(link["axis_variance"] - at))
            for link, at in zip(links, evidence.axes, strict=True)
        )
        return float(evidence.std**2 + sum(axes))

    def _periods_of(self, name: str, key: _Evidence, agreed: list[_Evidence], tie: Tie) -> int | None:
        if name == key.sender:
            return key.periods
        excess = self._excess(key, name, 0)
        if excess is None:
            return None
        middle, half = self._expected(key.sender, name)
        nearest = round((middle - excess) / self._period)
        certain = self._period / (2 * SITE_SIGMAS**2)
        for own in agreed:
            if own.sender == name and own.axes == key.axes and max(own.std, key.std) < certain:
                return own.periods
        if self._flights[name].apart is None:
            tie.modulo |= {name, key.sender}
        elif half >= self._period / 2:
            warn(
                f"{self._names} are too far apart for a period of {format_quantity(self._period, 's')}, and "
                f"did not both see {name} start, so they cannot compare it; use a longer period"
            )
            return None
        return nearest

    def _on_hub_axis(self, name: str, periods: int, key: _Evidence) -> tuple[Array, Array]:
        here, there = self._hub.links[name].copy(), self._other.links[name].copy()
        here["axis_variance"] = np.abs(here["axis_variance"] - key.axes[0])
        there["axis_variance"] = np.abs(there["axis_variance"] - key.axes[1]) + key.std**2
        there["delay"] += periods * self._period
        sent, known = there["time"] - there["delay"], _sent(here)
        after = np.clip(np.searchsorted(known, sent), 1, len(here) - 1)
        # Beyond the hub's rows its delay is carried on, so that the rows at the ends can be used.
        beyond = sent - np.clip(sent, known[0], known[-1])
        there["time"] = np.interp(sent, known, here["time"]) + beyond / (1 - slope(here))
        there = there[here["run"][after] == here["run"][after - 1]]
        return here, there[np.diff(np.maximum.accumulate(there["time"]), prepend=-np.inf) > 0]
