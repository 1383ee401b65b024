"""The delay-Doppler map of a search, zoomed to the job or to its paths, with a profile along each axis."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ddsdr.errors import InputError
from ddsdr.measure.searching import Search
from ddsdr.measure.summaries.text import verdict
from ddsdr.model.arrays import Array
from ddsdr.model.job import Job
from ddsdr.plot.notebook import notebook_figure
from ddsdr.plot.picture_file import printable
from ddsdr.plot.tracks import metres_unit, pilot_label, seconds_unit
from ddsdr.receiver.fit.likelihood import wrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ddsdr.receiver import DelayDopplerMap

_DRAWN_CELLS = (200, 300)  # fewer than the picture's pixels, so that drawing drops no peak
_RANGE_DB = 40
_MARGIN_CELLS, _MARGIN_SHARE = 8, 0.25  # around the paths: resolution cells, or a share of their spread
_JOB_MARGIN, _JOB_MARGIN_CELLS = 0.1, 1.25  # the same around what a job asks for
_MOST_FULL_LABELS = 5


def plot_search(search: Search) -> Figure:
    """Draw the delay-Doppler map of a result of `search`, as `ddsdr acquire --plot` does.

    The axes cover the `max_range` and `max_speed` of the pilot's job, if it has one. A plain carrier has no
    range axis, and a sweep that was played once has none for speed.
    Of several pilots it draws each one's score, and the paths of those that were found.

    Args:
        search: what `ddsdr.search` returned.

    Returns:
        A matplotlib figure, which a notebook shows and `savefig` stores.

    Example:
        >>> pilot = ddsdr.m_sequence(6, chip_rate=1e6)
        >>> iq = ddsdr.simulate(pilot, delay=3.2e-6, doppler=150, snr_db=20, periods=200, sample_rate=4e6)
        >>> ddsdr.plot_search(ddsdr.search(iq, pilot, 4e6)).savefig("search.png")
    """
    if not isinstance(search, Search):
        raise InputError(f"plot_search takes a result of ddsdr.search, not {type(search).__name__}")
    if search.acquisition.map is None:
        return _overview(search)
    found, view = search.acquisition, _View(search, search.acquisition.map)
    if search._is_tone or len(search.acquisition.map.dopplers) == 1:
        return _cut_figure(search, view)
    power = view.power
    row, column = np.unravel_index(power.argmax(), power.shape)
    top = float(_decibels(power[row, column]))
    image = _decibels(_pooled(power))
    bottom = min(max(float(np.median(image)) - 1, top - _RANGE_DB), top - 3)
    levels = (max(top - 1.5 * _RANGE_DB, min(-5.0, top - 10)), top + 3)

    figure = notebook_figure(8, 7.2 if view.zoomed else 6)
    heights = (0.7, 1, 3) if view.zoomed else (1, 3)
    grid = figure.add_gridspec(len(heights), 2, width_ratios=(4.5, 1), height_ratios=heights)
    middle = figure.add_subplot(grid[-1, 0])
    above = uppermost = figure.add_subplot(grid[-2, 0], sharex=middle)
    beside = figure.add_subplot(grid[-1, 1], sharey=middle)

    half_bin = 0.25 / (found.periods * found.sampling.period) / abs(view.hertz)
    extent = (*_edges(view.across, 0.5), *_edges(view.up, half_bin))
    drawn = middle.imshow(
        image, origin="lower", aspect="auto", extent=extent, interpolation="nearest", vmin=bottom, vmax=top
    )
    figure.colorbar(drawn, ax=middle, location="bottom", label="power over the mean (dB)", aspect=50)
    _mark_paths(middle, view)
    middle.set(xlim=extent[:2], ylim=extent[2:], xlabel=view.across_label, ylabel=view.up_label)
    middle.ticklabel_format(useOffset=False, style="plain")

    above.plot(view.across, _decibels(power.max(axis=0)), linewidth=0.9)
    above.set(ylim=levels, ylabel="dB")
    above.tick_params(labelbottom=False)
    beside.plot(_decibels(power[:, column]), view.up, linewidth=0.9, marker="." if len(view.up) < 10 else "")
    beside.set(xlim=levels, xlabel="dB")
    beside.tick_params(labelleft=False)
    for cut in (above, beside):
        cut.grid(alpha=0.3)
    if view.zoomed:
        uppermost = figure.add_subplot(grid[0, 0])
        _draw_whole_period(uppermost, search.acquisition.map, view.columns, levels)

    _add_titles(figure, uppermost, search)
    return figure


def _add_titles(figure: Figure, uppermost: Axes, search: Search) -> None:
    figure.suptitle(printable(Path(search.summary["capture"]).name), parse_math=False)
    outcome = "found" if search.detected else "not found"
    uppermost.set_title(f"{outcome}: {verdict(search.summary)}", fontsize="small")


def _cut_figure(search: Search, view: _View) -> Figure:
    """A map with only one axis is a curve."""
    axis = int(search._is_tone)
    places, label = (view.up, view.up_label) if axis else (view.across, view.across_label)
    levels = _decibels(view.power.max(axis=axis))
    figure = notebook_figure(8, 4.5)
    panel = figure.subplots()
    panel.plot(places, levels, linewidth=0.9)
    for index, place in enumerate(view.places[:, axis]):
        level = float(np.interp(place, places, levels))
        panel.plot(place, level, "o", markersize=10, markerfacecolor="none", markeredgecolor="red")
        panel.annotate(str(index), (place, level), (0, 8), textcoords="offset points", ha="center")
    top = float(levels.max())
    bottom = max(min(float(np.median(levels)), top - _RANGE_DB / 2) - 10, top - 2 * _RANGE_DB)
    panel.set(xlabel=label, ylabel="power over the mean (dB)", ylim=(bottom, top + 8))
    panel.margins(x=0)
    panel.grid(alpha=0.3)
    panel.ticklabel_format(useOffset=False, style="plain")
    _add_titles(figure, panel, search)
    return figure


def _overview(search: Search) -> Figure:
    pilots = [each.summary for each in search.pilots]
    labels = [pilot_label(index, each) for index, each in enumerate(pilots)]
    figure = notebook_figure(8, 7)
    bars, plane = figure.subplots(2, 1, height_ratios=(1, 1.4))
    for wanted, colour, label in ((True, "C0", "found"), (False, "silver", "not found")):
        if chosen := [index for index, each in enumerate(pilots) if each["detected"] == wanted]:
            scores = [(pilots[n]["paths"] or [pilots[n]])[0]["score_db"] or 0 for n in chosen]
            bars.bar(chosen, scores, color=colour, label=label)
    places = np.arange(len(pilots))
    thresholds = [each["threshold_db"] or math.nan for each in pilots]
    bars.hlines(thresholds, places - 0.5, places + 0.5, color="red", linewidth=1, label="threshold")
    bars.set_xticks(places, labels, rotation=90 if len(pilots) > 6 else 0, fontsize="small")
    bars.set(ylabel="score (dB)", xlim=(-0.7, len(pilots) - 0.3))
    bars.legend(fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))

    paths = [(label, path) for label, each in zip(labels, pilots, strict=True) for path in each["paths"]]
    paths = [(label, {name: value or 0.0 for name, value in path.items()}) for label, path in paths]
    in_metres = bool(paths) and all("range_m" in path for _, path in paths)
    key = "range_m" if in_metres else "delay_s"
    reach = max((abs(path[key]) for _, path in paths), default=0.0)
    unit, name = metres_unit(reach) if in_metres else seconds_unit(reach)
    for label, path in paths:
        place = path[key] / unit, path["doppler_hz"]
        plane.plot(*place, "o", color="C0")
        plane.annotate(label, place, (0, 6), textcoords="offset points", ha="center", fontsize="small")
    if not paths:
        plane.text(0.5, 0.5, "no pilot was found", ha="center", transform=plane.transAxes)
    relative = f" relative to {reference}" if (reference := pilots[0]["relative_to"]) else ""
    plane.set(xlabel=f"{'range' if in_metres else 'delay'}{relative} ({name})", ylabel="Doppler (Hz)")
    plane.margins(0.12)
    plane.grid(alpha=0.3)
    plane.ticklabel_format(useOffset=False, style="plain")
    figure.suptitle(printable(Path(search.summary["capture"]).name), parse_math=False)
    return figure


class _View:
    """The part of the map that holds the paths and the job, on the axes in which they are reported.

    Attributes:
        across, up: the centres of its columns and rows, in the axes' units.
        places: each path's, likewise.
        hertz: in one unit of `up`. It is negative for speed, which falls as Doppler rises.
    """

    def __init__(self, search: Search, whole: DelayDopplerMap) -> None:
        found, reported = search.acquisition, search.paths
        period, count = found.sampling.period, len(whole.delays)
        paths = np.array([(each.delay_s, each.doppler_hz) for each in found.paths[: len(reported)]])
        paths, shift = np.nan_to_num(paths.reshape(-1, 2)), np.zeros(2)
        job, carrier, metres = search._job, search.summary["carrier_hz"], search._metres
        step = float(whole.delays[1] - whole.delays[0]) if count > 1 else period
        if abs(count * step - period) > step:  # the response to one sweep is not one period long
            period = count * step
        cell = max(1 / found.sampling.bandwidth, step)
        bin_width = float(np.diff(whole.dopplers).max(initial=1.0))
        steps, rows = np.arange(count), np.ones(len(whole.dopplers), bool)
        if reported:
            paths[:, 0] = paths[0, 0] + wrap(paths[:, 0] - paths[0, 0], period)
            shift = np.array([reported[0]["delay_s"] or 0.0, reported[0]["doppler_hz"] or 0.0]) - paths[0]
            low, high = _with_margin(
                paths[:, 0], cell, _job_delays(job, paths[:, 0], -shift[0]) if job else None
            )
            width = min(count, math.ceil((high - low) / step) + 1)
            # Columns are counted on past the period's ends, since paths may lie on both sides of one.
            steps = np.arange(width) + round(((low + high) / 2 - whole.delays[0]) / step - (width - 1) / 2)
        wanted = None
        if job and carrier and (reported or not job.clock_error):
            has_offset = job.clock_error and not search.summary["relative_to"]
            wanted = (paths[0, 1] if has_offset else -shift[1]) + np.array(
                [-1, 1]
            ) * job.motion_drift * carrier
        if reported or wanted is not None:
            low, high = _with_margin(paths[:, 1], bin_width * (1 if wanted is None else 2), wanted)
            rows = (whole.dopplers >= low) & (whole.dopplers <= high)
            rows |= not rows.any()
        self.columns = steps % count
        self.zoomed = len(steps) < count or not rows.all()
        self.power = whole.power[rows][:, self.columns]
        delays = whole.delays[self.columns] + steps // count * period + shift[0]
        dopplers = whole.dopplers[rows] + shift[1]

        if metres is None:
            quantity, (unit, self.unit_name) = "delay", seconds_unit(0.999 * np.abs(delays).max())
        else:
            metre, self.unit_name = metres_unit(np.abs(delays).max() * metres)
            quantity, unit = "range", metre / metres
        if metres and carrier and (job or search._is_tone):
            self.hertz, self.up_label = -carrier / metres, "speed (m/s)"
            dopplers, self.power = dopplers[::-1], self.power[::-1]
        else:
            self.hertz, doppler_name = (1e3, "kHz") if np.abs(dopplers).max() >= 2e3 else (1.0, "Hz")
            self.up_label = f"Doppler ({doppler_name})"
        self.across, self.up = delays / unit, dopplers / self.hertz
        self.places = (paths + shift) / (unit, self.hertz)
        relative = f" relative to {name}" if reported and (name := search.summary["relative_to"]) else ""
        self.across_label = f"{quantity}{relative} ({self.unit_name})"


def _job_delays(job: Job, delays: Array, zero: float) -> Array:
    """From `zero` to the job's range. Paths outside that show an unknown offset, so it moves to hold them."""
    if zero <= delays.min() and delays.max() <= zero + job.max_delay:
        return np.array([zero, zero + job.max_delay])
    spare = max(job.max_delay - np.ptp(delays), 0.0)
    return np.asarray(delays.min() - spare / 4 + np.array([0, job.max_delay]))


def _with_margin(paths: Array, cell: float, job: Array | None) -> tuple[float, float]:
    """The ends of an axis that holds the paths, and the job's span if there is one."""
    held = paths if job is None else np.r_[paths, job]
    cells, share = (_MARGIN_CELLS, _MARGIN_SHARE) if job is None else (_JOB_MARGIN_CELLS, _JOB_MARGIN)
    margin = max(cells * cell, share * np.ptp(held))
    return float(held.min() - margin), float(held.max() + margin)


def _mark_paths(panel: Axes, view: _View) -> None:
    """Each label has a slot of its own along the top, so none overlap however close the paths are."""
    count = len(view.places)
    digits = max(0, 2 - math.floor(math.log10(np.ptp(view.across) or 1)))
    for slot, index in enumerate(np.argsort(view.places[:, 0])):
        place = tuple(view.places[index])
        panel.plot(*place, "o", markersize=10, markerfacecolor="none", markeredgecolor="red")
        value = f"{round(place[0], digits) + 0.0:.{digits}f} {view.unit_name}"
        panel.annotate(
            value if count == 1 else f"{index}: {value}" if count <= _MOST_FULL_LABELS else str(index),
            place,
            ((slot + 0.5) / count, 0.93),
            textcoords="axes fraction",
            ha="center",
            fontsize="small",
            bbox={"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": "red"},
            arrowprops={"arrowstyle": "-", "color": "red", "linewidth": 0.7, "shrinkB": 5},
        )


def _draw_whole_period(
    panel: Axes, whole: DelayDopplerMap, shown: Array, levels: tuple[float, float]
) -> None:
    unit, name = seconds_unit(0.999 * whole.delays[-1])
    delays, profile = whole.delays / unit, _decibels(whole.power.max(axis=0))
    panel.plot(delays, profile, linewidth=0.7)
    for run in np.split(shown, np.flatnonzero(np.diff(shown) < 0) + 1):
        panel.axvspan(delays[run[0]], delays[run[-1]], color="red", alpha=0.2)
    panel.set(xlim=(delays[0], delays[-1]), ylim=levels, ylabel="dB")
    panel.set_xlabel(
        f"delay over the whole period ({name}); the shaded part is shown below", fontsize="small"
    )


def _decibels(power: Array) -> Array:
    return 10 * np.log10(np.maximum(power, 1e-12))


def _pooled(power: Array) -> Array:
    for axis, most in enumerate(_DRAWN_CELLS):
        if power.shape[axis] > most:
            power = np.maximum.reduceat(power, np.arange(most) * power.shape[axis] // most, axis=axis)
    return power


def _edges(centres: Array, half_if_alone: float) -> tuple[float, float]:
    half = (centres[-1] - centres[0]) / (len(centres) - 1) / 2 if len(centres) > 1 else half_if_alone
    return float(centres[0] - half), float(centres[-1] + half)
