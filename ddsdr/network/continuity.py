"""One recorder's links made continuous, and its time axis whole again where samples were lost.

Where L seconds are lost unseen, each link's delay steps by

    Δ_s = −L·(1 − ρ_s)  modulo the period T0,

where ρ_s is that link's slope. One link gives L modulo T0. Two senders' crystals differ, so their steps
differ by L·(ρ_1 − ρ_2), which counts the whole periods as a vernier does. What doubt remains is kept with the
arrivals.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter, percentile_filter
from scipy.special import ndtri

from ddsdr.errors import warn
from ddsdr.model.arrays import Array
from ddsdr.network.links import Heard, line_weights, slope, spacing
from ddsdr.network.medium import NOTABLE, ROW_SIGMAS, SITE_SIGMAS, Medium, chi_square_limit
from ddsdr.units import format_quantity

UNKNOWN_LOSS = 1e3  # seconds of doubt: no result survives it

_LOSS_STD = 1.0  # seconds, before the links are looked at
_NEIGHBOURS = 15  # rows that give a local slope, or a local error
_PAUSE_ROWS, _LEAST_STRETCH, _MOST_LINE_ROWS = 8, 4, 1024
_USELESS = 10.0  # times its neighbours' error: such an arrival has a hundredth of their weight
_SAME_LEVEL_DB = 1.0
# Just off a half, so that a step of exactly half a period is taken the same way by every recorder.
_WRAP_AT = 0.4871


class Step(NamedTuple):
    """How a link's delay jumps before that `row`, with the slope that leads up to it."""

    row: int
    size: float
    std: float
    slope: float
    slope_std: float
    gain_db: float

    @property
    def is_real(self) -> bool:
        return abs(self.size) > ROW_SIGMAS * self.std


def informative(link: Array) -> Array:
    """Without the arrivals that are far vaguer than those around them."""
    error = np.hypot(link["std"], link["floor"])
    return link[error <= _USELESS * percentile_filter(error, 25, _NEIGHBOURS, mode="mirror")]


def split_runs(link: Array, curvature: float) -> Array:
    """A link of bursts without its outliers, and with a new run at each step."""
    link = _without_outliers(link, curvature, None)
    link["run"] = np.cumsum(_suspects(link, curvature, None) | (np.diff(link["run"], prepend=0) != 0))
    return link


def make_continuous(recorders: Sequence[Heard], period: float, medium: Medium) -> None:
    """Unwrap the steady links of all recorders, in place. A step that two of them share is the sender's."""
    axes = [_Axis(heard, period, medium) for heard in recorders]
    steps = [axis.steps() for axis in axes]
    for axis in axes:
        axis.repair([each for other, each in zip(axes, steps, strict=True) if other is not axis])


def _wrap(seconds: Array | float, period: float | None) -> Array:
    if period is None:
        return np.asarray(seconds)
    return np.asarray(seconds - period * np.floor(seconds / period + _WRAP_AT))


def _suspects(link: Array, curvature: float, period: float | None) -> Array:
    """True for each row that does not follow from the one before it."""
    if len(link) < 3:
        return np.zeros(len(link), bool)
    runs, rises = np.diff(link["time"]), np.diff(link["delay"])
    slopes = median_filter(rises / runs, min(_NEIGHBOURS, len(runs)) | 1, mode="mirror")
    innovations = np.abs(_wrap(rises - slopes * runs, period))
    variances = link["std"] ** 2 + link["hub_std"] ** 2
    noise = np.sqrt(variances[1:] + variances[:-1] + np.diff(link["floor"]) ** 2)
    if len(runs) >= _NEIGHBOURS:  # stated errors that are too small should not cut a link to pieces
        noise *= max(1.0, np.median(innovations / noise) / ndtri(0.75))
    usual = spacing(link)
    std = np.hypot(noise * np.hypot(1, runs / usual / 2), curvature * runs * (runs + usual) / 2)
    return np.r_[False, innovations > ROW_SIGMAS * std]


def _without_outliers(link: Array, curvature: float, period: float | None) -> Array:
    """An outlier follows neither from the row before it nor leads to the next."""
    begins = _suspects(link, curvature, period)
    begins[:1] = True
    return link[~(begins & np.r_[begins[1:], True])]


def _carried(rows: Array, at: float, curvature: float) -> tuple[float, float, float, float]:
    """The delay and slope at a time, with their errors, from as many of these rows as serve it best.

    The nearest row comes first. A longer line has less noise, and misses more of the curvature.
    """
    if len(rows) < 2:
        return float(rows["delay"][0]), math.inf, 0.0, math.inf
    lines = []
    for count in {min(2**power, len(rows)) for power in range(1, _MOST_LINE_ROWS.bit_length())}:
        times, variances = rows["time"][:count], rows["std"][:count] ** 2
        delays, bend = rows["delay"][:count] - rows["delay"][0], curvature / 2 * (times - at) ** 2
        values, slopes = line_weights(times, variances, at)
        errors = [math.hypot(math.sqrt(each**2 @ variances), each @ bend) for each in (values, slopes)]
        lines.append(
            (float(rows["delay"][0] + values @ delays), errors[0], float(slopes @ delays), errors[1])
        )
    return min(lines, key=lambda line: line[1])


class _Axis:
    """One recorder's links, each with the rows at which it may break."""

    def __init__(self, heard: Heard, period: float, medium: Medium) -> None:
        self._heard, self._period = heard, period
        self._curvature = {name: medium.curvature(moves=name != heard.name) for name in heard.links}
        self._breaks: dict[str, Array] = {}
        self._slips: set[tuple[str, int]] = set()  # breaks at which only the phase is seen to jump
        for name, link in list(heard.links.items()):
            link = _without_outliers(informative(link), self._curvature[name], period)
            if len(link) < 2:
                del heard.links[name]
                heard.failures[name] = "its arrivals do not follow from one another; try a longer --interval"
                continue
            # A new stretch means a break in the phase, unless the phase is too noisy to be counted at all.
            stretch = np.cumsum(np.diff(link["run"], prepend=link["run"][0]) != 0)
            long = np.bincount(stretch)[stretch] >= _LEAST_STRETCH
            restarts = (np.diff(stretch) != 0) & (long[1:] | long[:-1])
            pauses = np.diff(link["time"]) > _PAUSE_ROWS * spacing(link)
            breaks = _suspects(link, self._curvature[name], period) | np.r_[False, restarts | pauses]
            turns = np.round(np.diff(link["delay"]) / period - slope(link) * np.diff(link["time"]) / period)
            link["delay"] -= period * np.cumsum(np.r_[0, turns * ~breaks[1:]])
            link["run"] = 0
            heard.links[name], self._breaks[name] = link, np.flatnonzero(breaks)
            slips = restarts & long[1:] & long[:-1] & ~pauses
            self._slips |= {(name, int(index) + 1) for index in np.flatnonzero(slips)}

    def steps(self) -> dict[str, list[Step]]:
        """Each link's steps as they stand."""
        found: dict[str, list[Step]] = {}
        for name, breaks in self._breaks.items():
            steps = (self._step(name, *pair) for pair in zip(breaks, np.r_[0, breaks], strict=False))
            found[name] = [step for step in steps if step.is_real]
        return found

    def repair(self, elsewhere: Sequence[Mapping[str, list[Step]]]) -> None:
        """Take the breaks in the order in which they end, so that a brief one explains a long outage."""
        links, losses = self._heard.links, []
        order = sorted((links[name]["time"][i], name, i) for name in links for i in self._breaks[name])
        settled: set[tuple[str, int]] = set()
        for _, name, index in order:
            if (name, index) in settled:
                continue
            step = self._step(name, index)
            if step.is_real:
                steps = self._steps_with(name, step)
                others = (each for recorder in elsewhere for each in recorder.get(name, []))
                alone = not any(each.is_real for other, each in steps.items() if other != name)
                if not (alone and any(self._is_same(step, each) for each in others)):
                    if (found := self._loss(steps)) is None:
                        self._change_path(name, step)
                    else:
                        self._count_in(steps, *found, links[name]["time"][index])
                        settled |= {(other, each.row) for other, each in steps.items()}
                        losses.append((links[name]["counted"][index], *found))
            elif (name, index) in self._slips and step.size**2 > chi_square_limit(1, NOTABLE) * step.std**2:
                # It may be a loss of a few whole periods, too small to be sure of.
                links[name]["floor"][index:] = np.hypot(links[name]["floor"][index:], step.size)
            if (name, index) not in settled:
                self._join(name, index, cut=step.is_real)
        self._forget_false_starts([time for time, _, _ in losses])
        self._report(losses)

    def _step(self, name: str, index: int, first: int | None = None) -> Step:
        link, breaks = self._heard.links[name], self._breaks[name]
        if first is None:
            first = int(np.searchsorted(link["run"][:index], link["run"][index - 1]))
        later = breaks[breaks > index]
        before, after = link[first:index][::-1], link[index : later[0] if later.size else None]
        middle = (before["time"][0] + after["time"][0]) / 2
        early, early_std, drift, drift_std = _carried(before, middle, self._curvature[name])
        late, late_std, _, _ = _carried(after, middle, self._curvature[name])
        # A short piece cannot be carried itself, so the other side is carried all the way to it.
        if len(after) < _LEAST_STRETCH <= len(before):
            early, early_std, drift, drift_std = _carried(before, after["time"][0], self._curvature[name])
            late, late_std = after["delay"][0], after["std"][0]
        std = math.hypot(early_std, late_std, before["floor"][0] - after["floor"][0])
        gain_db = np.median(after["gain_db"][:_NEIGHBOURS]) - np.median(before["gain_db"][:_NEIGHBOURS])
        return Step(
            int(index), float(_wrap(late - early, self._period)), std, drift, drift_std, float(gain_db)
        )

    def _steps_with(self, name: str, step: Step) -> dict[str, Step]:
        """What each link that has rows on both sides does at the time of this step."""
        link, steps = self._heard.links[name], {name: step}
        low, high = link["time"][step.row - 1 : step.row + 1] + spacing(link) * np.array([-1, 1])
        for other, rows in self._heard.links.items():
            breaks, middle = self._breaks[other], int(np.searchsorted(rows["time"], (low + high) / 2))
            during = breaks[(rows["time"][breaks] >= low) & (rows["time"][breaks - 1] <= high)]
            if other != name and (during.size or 0 < middle < len(rows)):
                found = [self._step(other, index) for index in (during if during.size else [middle])]
                best = max(found, key=lambda each: abs(each.size) / each.std)
                if best.std < self._period / (2 * ROW_SIGMAS):
                    steps[other] = best
        return steps

    def _is_same(self, one: Step, other: Step) -> bool:
        return bool(
            abs(_wrap(one.size - other.size, self._period)) < SITE_SIGMAS * math.hypot(one.std, other.std)
        )

    def _change_path(self, name: str, step: Step) -> None:
        """One side of the step is an echo's: the later one, or if the delay fell, perhaps either."""
        link, who = self._heard.links[name], self._heard.name
        rows = link["floor"][step.row * (step.size > 0) :]
        rows[:] = np.maximum(rows, abs(step.size))
        warn(
            f"{who}: the delay of {name}'s pilot steps, as when an echo takes over, and the stated errors "
            "allow for that; try --first-path"
        )

    def _loss(self, steps: Mapping[str, Step]) -> tuple[float, float] | None:
        """The seconds that were lost, and their standard deviation; None if a path has changed instead."""
        period = self._period
        best, *others = sorted(steps.values(), key=lambda step: step.std)
        part, whole = -best.size / (1 - best.slope), period / (1 - best.slope)
        left = np.array([_wrap(each.size + part * (1 - each.slope), period) for each in others])
        gains = np.array([whole * (best.slope - each.slope) for each in others])  # for each period more
        unbroken = [each for each in steps.values() if not each.is_real]
        periods = 0.0
        for _ in range(2):  # the slopes' errors grow with the length of the loss
            seconds = abs(part + periods * whole)
            variances = np.array(
                [self._variance(each, seconds) + self._variance(best, seconds) for each in others]
            )
            information = np.sum(gains**2 / variances) + (period / _LOSS_STD) ** 2
            periods, std = -np.sum(gains * left / variances) / information, information**-0.5
        misfit = np.sum((left + gains * periods) ** 2 / variances)
        fits = not others or misfit <= chi_square_limit(len(others))
        fits &= abs(periods * whole) < SITE_SIGMAS * _LOSS_STD
        # A link runs on across a loss of whole periods. Across any other it would do so only by chance.
        rest = abs(_wrap(part + round(periods) * whole, period))
        fits &= all(
            rest < ROW_SIGMAS * math.hypot(each.std, best.std, abs(periods * whole) * best.slope_std)
            for each in unbroken
        )
        backwards = part + (periods + SITE_SIGMAS * std + 0.5) * whole < 0
        same_level = max(abs(each.gain_db) for each in steps.values()) < _SAME_LEVEL_DB
        if unbroken and (backwards or not fits or not same_level):
            return None
        if backwards or not fits:
            return part % whole, UNKNOWN_LOSS
        count = max(round(periods), math.ceil(-part / whole - 1e-3))
        # Rounding to whole periods removes an error that is well under half of one.
        return part + count * whole, 0.0 if SITE_SIGMAS * std < 0.5 else math.hypot(std, 12**-0.5) * period

    @staticmethod
    def _variance(step: Step, loss: float) -> float:
        return step.std**2 + (step.slope_std * loss) ** 2

    def _count_in(self, steps: Mapping[str, Step], loss: float, doubt: float, time: float) -> None:
        for name, link in self._heard.links.items():
            index = steps[name].row if name in steps else int(np.searchsorted(link["time"], time))
            link["time"][index:] += loss
            link["delay"][index:] += loss
            link["axis_variance"][index:] += doubt**2
            if name in steps:
                self._join(name, index, cut=True)

    def _join(self, name: str, index: int, *, cut: bool) -> None:
        """Move the later delays by the whole periods that bring them nearest to the earlier ones."""
        link = self._heard.links[name]
        before = link[int(np.searchsorted(link["run"][:index], link["run"][index - 1])) : index][::-1]
        expected, std, _, _ = _carried(before, link["time"][index], self._curvature[name])
        if len(before) < 2:
            expected, std = expected + slope(link) * (link["time"][index] - before["time"][0]), 0.0
        step = link["delay"][index] - expected
        link["delay"][index:] += self._period * np.round((_wrap(step, self._period) - step) / self._period)
        link["run"][index:] += cut
        if SITE_SIGMAS * std > self._period / 2:  # too long an outage to count the periods across
            link["axis_variance"][index:] += UNKNOWN_LOSS**2

    def _forget_false_starts(self, losses: Sequence[float]) -> None:
        """A pilot also seems to start after a loss, and at the end of a fade."""
        heard = self._heard
        for name, link in heard.links.items():
            kept = []
            for start in heard.starts.get(name, []):
                row = min(int(np.searchsorted(link["counted"], start.time)), len(link) - 1)
                continues = row > 1 and link["run"][row] == link["run"][row - 1]
                reach = _PAUSE_ROWS * spacing(link)
                if not continues and not any(
                    start.time <= at <= link["counted"][row] + reach for at in losses
                ):
                    kept.append(start)
            heard.starts[name] = kept

    def _report(self, losses: Sequence[tuple[float, float, float]]) -> None:
        name = self._heard.name
        unknown = [time for time, _, doubt in losses if doubt >= _LOSS_STD / 2]
        counted = [(time, loss) for time, loss, doubt in losses if loss > 0 and doubt < _LOSS_STD / 2]
        if counted:
            places = f"at {len(counted)} places from" if len(counted) > 1 else "at"
            warn(
                f"{name}: about {format_quantity(sum(loss for _, loss in counted), 's', 2)} of samples were "
                f"lost {places} {format_quantity(counted[0][0], 's')}, and are counted in again; lower the "
                "sample rate, or record to a faster disk"
            )
        if unknown:
            warn(
                f"{name}: the pilots jump at {format_quantity(unknown[0], 's')}, and nothing tells how much "
                "time was lost there, so only one side of it may count; record again, or with time stamps"
            )
