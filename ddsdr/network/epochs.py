"""Tied links brought to common times, the epochs, so that the clocks' wander is the same in all and cancels.

At each epoch a link's value is that of a least-squares line through its arrivals nearby. It is a known sum of
arrivals, value_j = Σ_k W_jk·delay_k, so its variance follows from theirs, and so does that of any sum of
epochs.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ddsdr.model.arrays import Array
from ddsdr.network.links import slope
from ddsdr.network.medium import CLOCK_WANDER, CRYSTAL_STD, NOTABLE, chi_square_limit
from ddsdr.network.solver import Observations
from ddsdr.network.ties import Tie, Untied

_CLOSEST_EPOCHS = 1e-3  # seconds
_LONGEST_BRIDGE = 4.0  # epochs; a longer outage is not interpolated across
_MOST_TIE_ERROR = 1 / 8  # of a period: beyond it a result could have wrapped around


@dataclass(frozen=True)
class Series:
    """One link's values at the epochs, NaN where it has none.

    Attributes:
        weights, noise: W, and the variance of each arrival.
        bend: the variance at each epoch of what a straight line misses.
        floor: the error at each epoch that does not average down.
    """

    values: Array
    weights: sparse.csr_matrix
    noise: Array
    bend: Array
    floor: Array

    @property
    def variance(self) -> Array:
        return np.asarray(self.weights.power(2) @ self.noise + self.bend + self.floor**2)

    def sum(self, shares: Array) -> tuple[float, float, float]:
        """Σ shares·values, its variance without the floor, and the floor."""
        variance = (self.weights.T @ shares) ** 2 @ self.noise + shares**2 @ self.bend
        return float(shares @ np.nan_to_num(self.values)), float(variance), float(abs(shares @ self.floor))


class Link(NamedTuple):
    recorder: str
    sender: str


@dataclass(frozen=True)
class Table:
    """Every link at every epoch, in metres and m/s.

    Attributes:
        times: in the hub's capture.
        ranges: each arrival less the hub's, times the wave's speed. The hub's are 0, with their errors.
        rates: the same slopes, from Doppler.
        axis_std: by epoch and link, the seconds by which its recorder's time axis may be off.
        tie_errors: the same shape, and what that does to the range.
        origins, scales: a link's difference of arrivals in seconds is origin + range/scale.
        crystal_std: the relative error of the time scale, which is the mean of the recorders' clocks.
    """

    times: Array
    links: list[Link]
    ranges: list[Series]
    rates: list[Series]
    axis_std: Array
    tie_errors: Array
    origins: Array
    scales: Array
    crystal_std: float
    speed: float

    def indicators(self, role: str) -> Array:
        """By link, a column for each "recorder" or "sender", with 1 where it has that role."""
        names = np.array([getattr(link, role) for link in self.links], object)
        return np.asarray(names[:, None] == np.array(list(dict.fromkeys(names)), object), float)

    @property
    def clock_terms(self) -> Array:
        return np.hstack([self.indicators("sender"), self.indicators("recorder")])

    def observed(self, values: Array, variances: Array, tie_errors: Array) -> Observations:
        """Ranges, with the errors that links share: each recorder's tie, and the time scale."""
        scale = self.crystal_std * np.nan_to_num(values)[..., None]
        shared = np.concatenate([tie_errors[..., None] * self.indicators("recorder"), scale], axis=-1)
        return Observations(values, variances, shared, self.clock_terms)

    def observed_rates(self, values: Array, variances: Array, axis_std: Array) -> Observations:
        """Where an axis is off, the senders' crystals are compared at different times."""
        wander = (self.speed * CLOCK_WANDER * axis_std) ** 2
        return Observations(values, variances + wander, np.zeros((*values.shape, 0)), self.clock_terms)

    def rows(self) -> tuple[Observations, Observations]:
        """The ranges and the rates at each epoch."""
        ranges, rates = (
            (
                np.column_stack([each.values for each in kind]),
                np.column_stack([each.variance for each in kind]),
            )
            for kind in (self.ranges, self.rates)
        )
        return self.observed(*ranges, self.tie_errors), self.observed_rates(*rates, self.axis_std)


def tabulate(
    hub: str, ties: Mapping[str, Tie], senders: Sequence[str], speed: float, period: float | None
) -> Table:
    """`ties` is by the other recorder's name. `period` is None for bursts."""
    arrivals = _gathered(hub, ties, senders)
    links, each_links = list(arrivals), list(arrivals.values())
    times, step = _epochs(arrivals, hub, min(2, len(senders)))
    delays = [_resampled(rows, times, step, "delay", "") for rows in each_links]
    rates = [_resampled(rows, times, step, "rate", "rate_") for rows in each_links]
    at_hub = [links.index(Link(hub, link.sender)) for link in links]
    differences = np.column_stack([each.values for each in delays])
    differences -= differences[:, at_hub]

    # Each link's slope, with the changes that its Doppler shows.
    slopes = np.array([slope(rows) for rows in each_links])
    changes = np.column_stack([each.values for each in rates]) - [
        np.median(rows["rate"]) for rows in each_links
    ]
    local_slopes = slopes + np.nan_to_num(changes)
    axis_std = np.column_stack([_at(rows, times, "axis_variance") for rows in each_links]) ** 0.5
    origins, paces, tie_errors = np.zeros(len(links)), {}, np.zeros_like(differences)
    for name in dict.fromkeys(link.recorder for link in links):
        own = np.array([link.recorder == name for link in links])
        # Against the hub's clock. Motion cancels in the mean over two radios that hear each other.
        paces[name] = 1 + np.mean((slopes - slopes[at_hub])[own])
        found = differences[:, own][np.isfinite(differences[:, own])]
        origins[own] = np.median(found) if found.size else 0.0
        axis_std[:, own] = axis_std[:, own].max(axis=1, keepdims=True)
        unshared = local_slopes[:, own] - local_slopes[:, own].mean(axis=1, keepdims=True)
        tie_errors[:, own] = axis_std[:, own] * unshared
        too_loose = np.ptp(tie_errors[:, own], axis=1) > _MOST_TIE_ERROR * (period or np.inf)
        differences[np.ix_(too_loose, own)] = np.nan

    scales = speed * np.mean(list(paces.values())) / np.array([paces[link.recorder] for link in links])
    crystal_std = max(CRYSTAL_STD, float(np.std(list(paces.values()), ddof=1))) / len(paces) ** 0.5
    metres = ((differences - origins) * scales).T
    ranges = [_scaled(each, values, speed) for each, values in zip(delays, metres, strict=True)]
    rates = [
        _scaled(each, np.where(np.isfinite(values), each.values * speed, np.nan), speed)
        for each, values in zip(rates, metres, strict=True)
    ]
    return Table(
        times, links, ranges, rates, axis_std, tie_errors * speed, origins, scales, crystal_std, speed
    )


def _gathered(hub: str, ties: Mapping[str, Tie], senders: Sequence[str]) -> dict[Link, Array]:
    """For each sender that the hub shares with another recorder: the hub's link, and then the others'."""
    arrivals: dict[Link, Array] = {}
    for sender in senders:
        heard = {name: tie for name, tie in ties.items() if len(tie.other.get(sender, ())) >= 2}
        if heard:
            arrivals[Link(hub, sender)] = here = _union([tie.hub[sender] for tie in heard.values()])
            for name, tie in heard.items():
                arrivals[Link(name, sender)] = there = tie.other[sender].copy()
                # The hub's noise cancels between recorders only as far as they have the same bursts.
                missed = max(0.0, 1 - len(there) / len(here))
                there["std"] = np.sqrt(there["std"] ** 2 + missed * there["hub_std"] ** 2)
    return arrivals


def _union(parts: Sequence[Array]) -> Array:
    """Each arrival once, with the largest doubt that any tie has of it."""
    rows = np.concatenate(parts)
    rows = rows[np.lexsort((-rows["axis_variance"], rows["time"]))]
    return rows[np.diff(rows["time"], prepend=-np.inf) > 0]


def _at(link: Array, times: Array, column: str) -> Array:
    """The larger of a column's values on either side of each time."""
    after = np.clip(np.searchsorted(link["time"], times), 1, len(link) - 1)
    return np.asarray(np.maximum(link[column][after - 1], link[column][after]))


def _epochs(arrivals: Mapping[Link, Array], hub: str, least: int) -> tuple[Array, float]:
    """As often as the sparsest link arrives, while at least so many senders are heard at two recorders."""
    begins, ends = [], []
    for (recorder, sender), here in arrivals.items():
        if recorder == hub:
            others = [
                rows for link, rows in arrivals.items() if link.sender == sender and link.recorder != hub
            ]
            begins.append(max(here["time"][0], min(rows["time"][0] for rows in others)))
            ends.append(min(here["time"][-1], max(rows["time"][-1] for rows in others)))
    if len(begins) < least or (begin := sorted(begins)[least - 1]) > (end := sorted(ends)[-least]):
        raise Untied(
            f"{hub} and another recorder never hear two transmitters at the same time; let all send "
            "together, or take turns with their bursts"
        )
    step = max(_CLOSEST_EPOCHS, *(np.percentile(np.diff(rows["time"]), 60) for rows in arrivals.values()))
    count = round((end - begin) / step) + 1
    return (np.linspace(begin, end, count) if count > 1 else np.array([(begin + end) / 2])), float(step)


def _scaled(series: Series, values: Array, factor: float) -> Series:
    return Series(
        values, series.weights, series.noise * factor**2, series.bend * factor**2, series.floor * factor
    )


def _resampled(link: Array, epochs: Array, step: float, column: str, prefix: str) -> Series:
    times, values, count = link["time"], link[column], len(link)
    if not np.isfinite(values).all():
        blank = np.zeros(len(epochs))
        return Series(blank + np.nan, sparse.csr_matrix((len(epochs), count)), np.zeros(count), blank, blank)
    shared = link["hub_std"] ** 2 if column == "delay" else 0.0
    noise, mean_bend, bend = _scatter(link, values, link[f"{prefix}std"] ** 2, shared)

    after = np.clip(np.searchsorted(times, epochs), 1, count - 1)
    since, until = epochs - times[after - 1], times[after] - epochs
    runs = link["run"]
    valid = (since >= 0) & (until >= 0) & (since + until <= _LONGEST_BRIDGE * step)
    valid &= runs[after - 1] == runs[after]
    low = np.maximum(np.searchsorted(times, epochs - step / 2), np.searchsorted(runs, runs[after]))
    high = np.minimum(np.searchsorted(times, epochs + step / 2), np.searchsorted(runs, runs[after], "right"))
    low, high = np.minimum(low, after - 1), np.maximum(high, after + 1)

    sizes = (high - low) * valid
    epoch = np.repeat(np.arange(len(epochs)), sizes)
    row = np.arange(len(epoch)) + np.repeat(low - (np.cumsum(sizes) - sizes), sizes)

    def total(terms: Array) -> Array:
        return np.bincount(epoch, terms, len(epochs))

    shares = 1 / (noise + shared)[row]
    shares /= total(shares)[epoch]
    apart = times[row] - epochs[epoch]
    middle = total(shares * apart)[epoch]
    shares *= 1 - middle * (apart - middle) / total(shares * (apart - middle) ** 2)[epoch]
    weights = sparse.csr_matrix((shares, (epoch, row)), (len(epochs), count))
    missed = since * until / 2 * valid  # by a line between two arrivals, for each unit of curvature
    floor = np.hypot(abs(weights) @ link[f"{prefix}floor"], mean_bend * missed)
    resampled = values[after] + total(shares * (values[row] - values[after][epoch]))
    return Series(np.where(valid, resampled, np.nan), weights, noise, (bend * missed) ** 2, floor)


def _scatter(link: Array, values: Array, noise: Array, shared: Array | float) -> tuple[Array, float, float]:
    """Hold each arrival against the line through its two neighbours.

    Gives the variances, raised if the arrivals scatter by more than they state; and the mean and the RMS
    curvature that stand out of the noise.
    """
    whole = link["run"][:-2] == link["run"][2:]
    if not whole.any():
        return noise, 0.0, 0.0
    gaps, variances = np.diff(link["time"]), noise + shared
    before, after = gaps[:-1], gaps[1:]
    share = after / (before + after)
    off = (share * (values[:-2] - values[1:-1]) + (1 - share) * (values[2:] - values[1:-1]))[whole]
    expected = (variances[1:-1] + share**2 * variances[:-2] + (1 - share) ** 2 * variances[2:])[whole]
    levers, widths = (before * after / 2)[whole], (before + after)[whole]

    # The mean curvature is the change of slope from end to end, so only the ends' noise is in it.
    mean = np.average(off / levers, weights=widths)
    ends = np.count_nonzero(np.diff(whole, prepend=False, append=False))
    mean_variance = ends * np.median(expected * (widths / levers) ** 2) / widths.sum() ** 2
    mean = np.sqrt(max(0.0, mean**2 - chi_square_limit(1, NOTABLE) * mean_variance))
    ratio, dof = np.mean(off**2 / expected), (len(off) + 1) / 2  # neighbours share arrivals
    if ratio * dof <= chi_square_limit(dof, NOTABLE):
        return noise, mean, 0.0
    bend = np.sqrt((ratio - 1) / np.mean(levers**2 / expected))
    return noise + (ratio - 1) * variances, mean, float(bend)
