"""Explain a fold by still paths and a radio's filter, one step at a time, each followed by a joint fit."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.model.fourier import turn
from ddsdr.receiver.channel.estimate import ChannelEstimate
from ddsdr.receiver.fit.grid import GRID_SHARE, Grid
from ddsdr.receiver.fit.likelihood import wrap
from ddsdr.receiver.fit.refine import refine

PATH_EVIDENCE = 12.0  # beyond the logarithm of the number of places where a path could be
DYNAMIC_RANGE = 1e-5
CLOSEST_PATHS = 0.15  # in cells
_CANCELLING = 6.0  # paths whose energies add up to this many times their sum's only mimic a filter
_OVER_THE_REST = 3.0  # a path must also stand out of what else repeats, by this much over chance
# In shares of the band's edge. The gain is flat below them, and may step down just past the edge.
_ROLL_OFF_KNOTS = np.r_[np.arange(0.65, 1.001, 0.05), 1 + 1e-9]
_FILTER_KNOTS = np.r_[np.arange(0.15, 1.001, 0.05), 1 + 1e-9]
_FILTER_SHARE = 0.3  # of the misfit, which a filter must explain
_OVER_THE_PROMISE = 1.3
_STOPBAND_GAIN, _STOPBAND_SHARE = 0.15, 0.1  # a narrow filter takes at least this share of the pilot


@dataclass(frozen=True, eq=False)
class PathModel:
    """Still paths through one filter. `fold` holds the filtered pilot; `residual` includes the noise."""

    estimate: ChannelEstimate
    delays: Array
    gains: Array
    variances: Array  # of the delays
    residual: float
    roll_off: tuple[Array, Array] | None

    @cached_property
    def model(self) -> Array:
        return np.asarray(self.gains @ self.estimate.delayed(self.delays))

    @cached_property
    def left(self) -> Array:
        """The residual's sums."""
        return np.asarray(self.estimate.sums - self.estimate.weigh(self.model))

    @property
    def misfit(self) -> float:
        """The residual's energy that repeats; 0 unless it stands out of the noise."""
        misfit = self.estimate.misfit(self.residual)
        return misfit if misfit > 4 * self.estimate.split.doubt + 5 * self.estimate.split.noise else 0.0

    @property
    def explained(self) -> float:
        return self.estimate.energy - self.residual

    @cached_property
    def energies(self) -> Array:
        paths = self.estimate.delayed(self.delays)
        return np.asarray(
            np.abs(self.gains) ** 2 * np.einsum("pk,pk->p", paths.conj(), self.estimate.weigh(paths)).real
        )

    @property
    def gaps(self) -> Array:
        """Between each two paths, in cells; infinite from a path to itself."""
        gaps = np.abs(wrap(self.delays - self.delays[:, None], self.estimate.period)) * self.estimate.width
        return np.asarray(gaps + np.diag(np.full(len(gaps), np.inf)))

    @property
    def is_distinct(self) -> bool:
        """Whether these can be paths: none lies on another, and they do not mostly cancel."""
        return bool(self.gaps.min() >= CLOSEST_PATHS and self.energies.sum() <= _CANCELLING * self.explained)

    @property
    def passband(self) -> float | None:
        """The filter's two-sided width, if it is far narrower than the pilot."""
        if self.roll_off is None:
            return None
        gains = np.interp(np.abs(self.estimate.frequencies + self.estimate.doppler), *self.roll_off)
        power = np.abs(self.estimate.plain) ** 2
        if power[gains < _STOPBAND_GAIN].sum() < _STOPBAND_SHARE * power.sum():
            return None
        knots, values = self.roll_off
        edge = int(np.argmax(values < 0.5))
        return 2 * float(np.interp(0.5, values[[edge, edge - 1]], knots[[edge, edge - 1]]))

    def taps(self, delays: Array) -> tuple[float, int]:
        """The residual's energy that free taps at these delays would explain, and their dimensions."""
        taps = self.estimate.delayed(np.concatenate([self.delays, delays]))
        values, vectors = np.linalg.eigh(taps.conj() @ self.estimate.weigh(taps).T)
        kept = values > 1e-4 * values[-1]
        match = vectors[:, kept].conj().T @ (taps.conj() @ self.left)
        return float(np.sum(np.abs(match) ** 2 / values[kept])), int(kept.sum())


def dimensions(estimate: ChannelEstimate) -> float:
    """How many independent values a correlation with the pilot sums."""
    power = np.abs(estimate.harmonics) ** 2
    return min(float(power.sum() ** 2 / (power**2).sum()), estimate.split.rank)


def fit_paths(estimate: ChannelEstimate, delays: Array, roll_off: tuple[Array, Array] | None) -> PathModel:
    """The best joint fit from any of these rows of delays."""
    estimate = copy.copy(estimate)
    estimate.harmonics = estimate.plain
    if roll_off is not None:
        estimate.harmonics = estimate.plain * np.interp(
            np.abs(estimate.frequencies + estimate.doppler), *roll_off
        )
    points = np.stack([delays, np.full(delays.shape, estimate.doppler)], axis=-1)
    residual = estimate.left
    while True:  # the fit may take away the misfit that made it coarse
        tolerance, data = (
            _tolerance(estimate, residual),
            np.broadcast_to(estimate.sums, (len(points), 1, estimate.size)),
        )
        fit = refine(estimate, data, points, tolerance=tolerance)
        best = int(np.argmin(fit.residual))
        points, residual = fit.points[best, None], float(fit.residual[best])
        if not _tolerance(estimate, residual) < tolerance / 10:
            break
    variances = fit.variances[best, :, 0] * estimate.split.noise / fit.noise[best]
    return PathModel(estimate, fit.points[best, :, 0], fit.gains[best, 0], variances, residual, roll_off)


def _tolerance(estimate: ChannelEstimate, residual: float) -> float:
    """Beside a large misfit, the last digits of a delay mean nothing."""
    return 0.01 * max(1.0, estimate.misfit(residual) / estimate.split.noise / estimate.split.rank)


def resolve(channel: PathModel, most_paths: int) -> PathModel:
    """Add paths, and a filter, for as long as each earns its place."""
    tried_filter = channel.roll_off is not None
    if tried_filter:
        channel = _refit_filter(channel)
    while True:
        more = _with_path(channel) if len(channel.delays) < most_paths else None
        filtered = None if channel.roll_off is not None else _with_filter(channel, more)
        if filtered is not None and (more is None or filtered.residual < more.residual):
            channel = filtered
        elif more is None:
            return channel
        else:
            channel = more if more.roll_off is None else _refit_filter(more)


def _with_path(channel: PathModel) -> PathModel | None:
    estimate = channel.estimate
    grid, density = Grid(estimate, 0.0), estimate.split.noise * estimate.colour
    _, points, powers = grid.peaks(channel.left[None, None] / math.sqrt(density), np.zeros(1), 2)
    needed = max(math.log(grid.delays.size) + PATH_EVIDENCE, DYNAMIC_RANGE * estimate.energy / density)
    # Beside another path, a peak of the residual shows only a part of what a joint fit gains.
    nearest = np.abs(wrap(points[:, :1] - channel.delays, estimate.period)).min(axis=1) * estimate.width
    if not (powers > np.where(nearest < 2, 0.3, GRID_SHARE) * needed).any():
        return None
    starts = [np.r_[channel.delays, wrap(delay, estimate.period)] for delay in points[:, 0]]
    more = fit_paths(estimate, np.array(starts), channel.roll_off)
    gained, count = channel.residual - more.residual, dimensions(estimate)
    if (
        gained < needed * density
        or gained < more.misfit / count * (math.log(count) + _OVER_THE_REST)
        or not more.is_distinct
    ):
        return None
    return more


def _with_filter(channel: PathModel, rival: PathModel | None = None) -> PathModel | None:
    """The channel behind a filter that is real, even and falls to the band's edge, if that explains it.

    An ordinary roll-off is flat in the middle, which a close echo is not. So the middle may fall only in a
    filter that also has a stopband.
    """
    estimate, best = channel.estimate, None
    for knots in (_ROLL_OFF_KNOTS, _FILTER_KNOTS):
        needed = (PATH_EVIDENCE + knots.size) * estimate.split.noise * estimate.colour
        before = channel if best is None else best
        filtered, promise = _fit_filter(channel, knots)
        assert filtered.roll_off is not None
        if promise < needed / 2 and best is None and not channel.misfit:
            break  # a narrow filter would have shown as a roll-off too
        # The joint fit is slow, and gains little more than this one step promises.
        hoped = channel.residual - _OVER_THE_PROMISE * promise
        if (
            channel.residual - promise > before.residual - needed
            or hoped > min(before.residual - _FILTER_SHARE * before.misfit, (rival or before).residual)
            or (knots is _FILTER_KNOTS and filtered.roll_off[1].min() > 3 * _STOPBAND_GAIN)
        ):
            continue
        for _ in range(2):
            filtered = fit_paths(estimate, filtered.delays[None], filtered.roll_off)
            filtered = _fit_filter(filtered, knots)[0]
        filtered = fit_paths(estimate, filtered.delays[None], filtered.roll_off)
        assert filtered.roll_off is not None
        gains, power = filtered.estimate.harmonics, estimate.plain
        falls = np.vdot(gains, gains).real < np.vdot(power, power).real and filtered.roll_off[1].max() < 1.25
        gained = before.residual - filtered.residual
        if (
            falls
            and (filtered.is_distinct or not channel.is_distinct)
            and gained > max(needed, _FILTER_SHARE * before.misfit)
            and (knots is _ROLL_OFF_KNOTS or filtered.passband)
        ):
            best = filtered
    return best


def _refit_filter(channel: PathModel) -> PathModel:
    """A filter that was fitted before the last path may have stood in for it."""
    bare = fit_paths(channel.estimate, channel.delays[None], None)
    refitted = _with_filter(bare) or bare
    return refitted if refitted.is_distinct or not channel.is_distinct else channel


def _fit_filter(channel: PathModel, knots: Array) -> tuple[PathModel, float]:
    """One linear step for the filter's gains at the knots, and the energy that it promises to explain."""
    estimate = channel.estimate
    edge = min(estimate.replica.form.sampling.bandwidth, estimate.replica.form.width) / 2
    places = np.r_[2 * knots[0] - knots[1], knots] * edge
    distance = np.abs(estimate.frequencies + estimate.doppler)
    tents = np.array([np.interp(distance, places, row) for row in np.eye(places.size)[1:]])
    paths = channel.gains @ turn(-np.outer(channel.delays, estimate.frequencies))
    model = estimate.harmonics * paths
    columns = np.vstack(
        [tents * estimate.plain * paths, model, 1j * model, 1j * model * estimate.frequencies / edge]
    )
    gram, match = (columns.conj() @ estimate.weigh(columns).T).real, (columns.conj() @ channel.left).real
    step = np.linalg.solve(gram + 1e-6 * gram[-3, -3] * np.eye(len(gram)), match)
    old = np.ones(places.size) if channel.roll_off is None else np.interp(places, *channel.roll_off)
    gains = old + np.r_[0.0, step[:-3]] / max(1 + step[-3], 0.1)
    gains[-1] = min(gains[-1], 1.0)  # few harmonics lie past the edge, so noise decides this one
    return replace(channel, roll_off=(places, gains)), float(step @ match)
