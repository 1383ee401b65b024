"""The targets of one CPI: range-Doppler map, CFAR, joint fit, and again on what the fit leaves.

The map is the detector's matched-filter bank. A cell's noise is the greatest of three medians: of the whole
map, of its Doppler row, and of the cells on either side of it in Doppler. That is an ordered-statistic CFAR
(Rohling, 1983), which holds the false-alarm rate beside phase noise and in filtered noise. Subtracting each
target before the next is sought is the CLEAN algorithm.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddsdr.errors import InputError
from ddsdr.model.arrays import Array
from ddsdr.receiver import empirical
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.detection.detector import Detector
from ddsdr.receiver.error_budget import ErrorBudget, Term
from ddsdr.receiver.fit.grid import GRID_SHARE
from ddsdr.receiver.fit.likelihood import wrap
from ddsdr.receiver.front.buffer import Block
from ddsdr.receiver.probabilities import CLEAR_SIGMAS, TRACKED_TARGET_LLR, llr
from ddsdr.receiver.radar.interval import LEAST_ROWS, Interval, Layout, Target

_MARGIN_CELLS = 3  # of Doppler beyond the span, so that a target just outside it is fitted away
_GUARD_CELLS, _REFERENCE_CELLS, _FEWEST_REFERENCE_CELLS = 2, 24, 8  # on each side, in Doppler
_SPARE_TARGETS = 3  # fitted beyond those to report, so that they bias none of these
_NEAR_CELLS = 2.0  # within which a misfit biases a target
_MOST_PEAKS, _MOST_MAP_CELLS, _MEDIAN_CELLS = 32, 2**27, 2**14


class Echo(NamedTuple):
    """A target with its errors.

    Attributes:
        noise: the power in a sample.
        misfit: the energy that is left near it.
        bias: the variances of delay and Doppler that this may cause.
    """

    target: Target
    noise: float
    misfit: float
    bias: tuple[float, float]

    @property
    def en0(self) -> float:
        return self.target.energy / self.noise

    @property
    def budget(self) -> ErrorBudget:
        delay, doppler = self.target.delay_variance, self.target.doppler_variance
        budget = ErrorBudget().add(Term.THERMAL, delay=delay * self.noise, doppler=doppler * self.noise)
        return budget.add(Term.MULTIPATH, delay=self.bias[0], doppler=self.bias[1])


class Scene:
    """Finds the targets in CPIs of so many periods. `config` takes a pulse together with its pause."""

    def __init__(self, config: ReceiverConfig, periods: int) -> None:
        waveform, span = config.waveform, config.span.searched
        self.layout = layout = Layout(config, periods, max(span, 0.5 / (periods * waveform.period)))
        reach = layout.span + _MARGIN_CELLS / layout.duration
        self._reach = max(min(reach, 0.5 * waveform.first_ambiguity / waveform.period), layout.span)
        # A plain carrier has no other range cells to show the noise.
        mapped = self._reach + waveform.is_tone * (_GUARD_CELLS + _REFERENCE_CELLS) / layout.duration
        self.detector = Detector(config, periods, 1, min(mapped, config.sampling.rate / 2))
        if self.detector.grid.size > _MOST_MAP_CELLS:
            raise InputError(
                f"a row's range-Doppler map would have {self.detector.grid.size:.3g} cells, over the "
                f"limit of {_MOST_MAP_CELLS:.3g}; narrow --max-doppler or shorten --interval"
            )
        self.threshold = max(
            self.detector.level(config.pfa), llr(config.pfa / (8 * self._reach * layout.duration + 1))
        )
        self.highest = 0.0  # the E/N0 of the last map's highest peak

    def echoes(self, block: Block, expected: Sequence[Target] = ()) -> list[Echo]:
        """Strongest first. The `expected` targets of tracks need less than the threshold."""
        interval, most = Interval(self.layout, block), self.layout.config.paths + _SPARE_TARGETS
        if not interval.energy:
            return []
        (targets, left), known = interval.fit(expected), len(expected)
        for _ in range(2 * most + known + 1):
            residual = _Map(self, interval, left)
            echoes = [residual.echo(each) for each in targets]
            if (worst := self._least_real(echoes, known)) is not None:
                targets, left = interval.fit([*targets[:worst], *targets[worst + 1 :]])
                if worst >= known:  # the same peak would only be found again
                    return self._whole_targets(list(map(_Map(self, interval, left).echo, targets)))
                known -= 1
            elif (peak := residual.next_peak(targets, self._reach)) is None:
                break
            elif len(targets) < most:
                targets, left = interval.fit([*targets, peak], new=1)
            elif (
                peak.energy > 2 * targets[weakest := int(np.argmin([each.energy for each in targets]))].energy
            ):
                known -= weakest < known
                targets, left = interval.fit([*targets[:weakest], *targets[weakest + 1 :], peak], new=1)
            else:
                break
        return self._whole_targets(echoes)

    def _whole_targets(self, echoes: list[Echo]) -> list[Echo]:
        """Strongest first. With no Doppler resolution, the parts of one body only widen its errors."""
        whole: list[Echo] = []
        for echo in sorted(echoes, key=lambda each: -each.target.energy):
            part, extent = echo.target, empirical.TARGET_EXTENT * (self.layout.rows < LEAST_ROWS)
            index = next(
                (i for i, each in enumerate(whole) if self.cells_apart(each.target, part) < extent), None
            )
            if index is None:
                whole.append(echo)
                continue
            body = whole[index]
            lag = float(wrap(part.delay - body.target.delay, self.layout.row.period))
            pull = part.energy / (part.energy + body.target.energy) * lag
            whole[index] = body._replace(bias=(body.bias[0] + pull**2, body.bias[1]))
        return whole

    def cells_apart(self, one: Target, other: Target) -> float:
        layout = self.layout
        lag = float(wrap(one.delay - other.delay, layout.row.period))
        return math.hypot(lag / layout.cell, (one.doppler - other.doppler) * layout.duration)

    def _least_real(self, echoes: list[Echo], known: int) -> int | None:
        """The weakest that is under its threshold or cannot be told from a stronger one, if there is any."""
        for index in np.argsort([each.en0 for each in echoes]).tolist():
            own = echoes[index].target
            gaps = [self.cells_apart(own, each.target) for each in echoes if each.target.energy > own.energy]
            level = min(TRACKED_TARGET_LLR, self.threshold) if index < known else self.threshold
            if echoes[index].en0 < level or min(gaps, default=math.inf) < empirical.CLOSEST_TARGETS:
                return int(index)
        return None


class _Map:
    """Of what a fit leaves: `power` is the energy that a target in each cell would explain."""

    def __init__(self, scene: Scene, interval: Interval, left: Array) -> None:
        layout, detector = scene.layout, scene.detector
        self._scene, self._layout, self._start = scene, layout, interval.start
        self._delays, self._dopplers = detector.grid.delays, detector.grid.dopplers
        self.power = detector.energy_map(left.ravel()) * np.float32(
            layout.replica.noise_power * layout.replica.colours[0]
        )
        if layout.config.waveform.is_tone:
            self._delays, self.power = self._delays[:1], self.power[:, :1]
        self._steps = 2 * layout.periods * layout.row.period / layout.duration  # rows in a Doppler cell
        cells = self.power.ravel()[:: 1 + 2 * (self.power.size // _MEDIAN_CELLS // 2)]
        self._floor = max(_mean_by_median(cells), 1e-12 * interval.energy / layout.length)

    def echo(self, target: Target) -> Echo:
        row = int(np.argmin(np.abs(self._dopplers - target.doppler)))
        lags = np.abs(wrap(self._delays + self._start - target.delay, self._layout.row.period))
        noise, reach = self._noise_at(row, int(np.argmin(lags))), round(_NEAR_CELLS * self._steps)
        near = self.power[max(row - reach, 0) : row + reach + 1, lags <= _NEAR_CELLS * self._layout.cell]
        cells = (
            len(near)
            / self._steps
            * max(min(2 * _NEAR_CELLS, self._layout.row.period / self._layout.cell), 1)
        )
        excess = (float(near.mean()) - noise) * cells
        misfit = excess if excess > CLEAR_SIGMAS * (math.sqrt(cells) + 1) * noise else 0.0
        bias = target.delay_variance * misfit, target.doppler_variance * misfit
        if self._layout.rows < LEAST_ROWS:  # the Doppler shift is held by its prior, which no misfit moves
            slope = 2 * math.pi * self._layout.replica.rms_bandwidth
            bias = misfit / (2 * target.energy * slope**2 + 1e-300), min(bias[1], self._layout.span**2 / 3)
        return Echo(target, noise, misfit, bias)

    def next_peak(self, targets: list[Target], reach: float) -> Target | None:
        """The highest that passes the CFAR test, and that is no part of a stronger target."""
        scene, power = self._scene, self.power
        searched = np.flatnonzero(np.abs(self._dopplers) <= reach + 0.25 / self._layout.duration)
        inside = power[searched[0] : searched[-1] + 1]
        scene.highest = float(inside.max()) / self._floor
        rows, columns = np.divmod(
            np.flatnonzero(inside > GRID_SHARE * scene.threshold * self._floor), power.shape[1]
        )
        rows += searched[0]
        heights = power[rows, columns]
        is_peak = np.ones(rows.size, bool)
        for down, across in ((0, 1), (0, -1), (1, 0), (-1, 0)):
            is_peak &= (
                heights >= power[np.clip(rows + down, 0, len(power) - 1), (columns + across) % power.shape[1]]
            )
        for index in np.flatnonzero(is_peak)[np.argsort(-heights[is_peak])[:_MOST_PEAKS]]:
            row, column, height = int(rows[index]), int(columns[index]), float(heights[index])
            peak = Target(
                self._start + float(self._delays[column]), float(self._dopplers[row]), energy=height
            )
            spread = [
                each.energy
                * (
                    empirical.TARGET_SPREAD / max(scene.cells_apart(peak, each), 0.1) ** 4
                    + empirical.DYNAMIC_RANGE
                )
                for each in targets
            ]
            if height > max(GRID_SHARE * scene.threshold * self._noise_at(row, column), *spread, 0.0):
                return peak
        return None

    def _noise_at(self, row: int, column: int) -> float:
        """A median of few cells counts only if it clearly tops that of many."""
        layout, along_doppler = self._layout, self.power[:, column]
        guard, reach = (
            round(cells * self._steps) for cells in (_GUARD_CELLS, _GUARD_CELLS + _REFERENCE_CELLS)
        )
        sides = (
            along_doppler[max(row - reach, 0) : max(row - guard, 0)],
            along_doppler[row + guard : row + reach],
        )
        references = [(side, side.size / self._steps) for side in sides]
        references.append((self.power[row], layout.row.period / layout.cell))
        noise = self._floor
        for cells, count in references:
            if count >= _FEWEST_REFERENCE_CELLS:
                # The median of n exponential cells scatters by 1/(ln 2·√n) of itself.
                mean, scatter = _mean_by_median(cells), 1 / (math.log(2) * math.sqrt(count))
                if mean > self._floor * (1 + CLEAR_SIGMAS * scatter) or layout.config.waveform.is_tone:
                    noise = max(noise, mean * (1 + scatter))
        return noise


def _mean_by_median(cells: Array) -> float:
    """Of exponential cells, among which some hold targets."""
    return float(np.median(cells)) / math.log(2)
