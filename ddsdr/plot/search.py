"""The delay-Doppler map of a search, zoomed to its paths, with a profile along each axis."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ddsdr.errors import InputError
from ddsdr.measure.searching import Search
from ddsdr.measure.summaries.text import verdict
from ddsdr.model.arrays import Array
from ddsdr.plot.notebook import notebook_figure
from ddsdr.plot.picture_file import printable
from ddsdr.plot.tracks import pilot_label, seconds_unit
from ddsdr.receiver.fit.likelihood import wrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ddsdr.receiver import DelayDopplerMap

_DRAWN_CELLS = (200, 300)  # fewer than the picture's pixels, so that drawing drops no peak
_RANGE_DB = 40
_MARGIN_CELLS, _MARGIN_SHARE = 8, 0.25  # around the paths: resolution cells, or a share of their spread
_MOST_FULL_LABELS = 5


def plot_search(search: Search) -> Figure:
    """Draw the delay-Doppler map of a result of `search`, as `ddsdr acquire --plot` does.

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

    half_bin = 0.25 / (found.periods * found.sampling.period) / view.hertz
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

    figure.suptitle(printable(Path(search.summary["capture"]).name), parse_math=False)
    outcome = "found" if search.detected else "not found"
    uppermost.set_title(f"{outcome}: {verdict(search.summary)}", fontsize="small")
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
    in_metres = bool(paths) and all("range_m" in path for _, path in paths)
    key = "range_m" if in_metres else "delay_s"
    reach = max((abs(path[key]) for _, path in paths), default=0.0)
    unit, name = ((1e3, "km") if reach >= 1e4 else (1.0, "m")) if in_metres else seconds_unit(reach)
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
    """The part of the map around the paths, on the axes in which they are reported.

    Attributes:
        across, up: the centres of its columns and rows, in the axes' units.
        places: each path's, likewise.
    """

    def __init__(self, search: Search, whole: DelayDopplerMap) -> None:
        found, reported = search.acquisition, search.paths
        period, count = found.sampling.period, len(whole.delays)
        paths = np.array([(each.delay_s, each.doppler_hz) for each in found.paths[: len(reported)]])
        paths = paths.reshape(-1, 2)
        steps, rows, shift = np.arange(count), np.ones(len(whole.dopplers), bool), np.zeros(2)
        if reported:
            paths[:, 0] = paths[0, 0] + wrap(paths[:, 0] - paths[0, 0], period)
            steps = _steps_around(paths[:, 0] - whole.delays[0], period, count, found.sampling.bandwidth)
            bin_width = float(np.diff(whole.dopplers).max(initial=1.0))
            margin = max(_MARGIN_CELLS * bin_width, _MARGIN_SHARE * np.ptp(paths[:, 1]))
            rows = (whole.dopplers >= paths[:, 1].min() - margin) & (
                whole.dopplers <= paths[:, 1].max() + margin
            )
            rows |= not rows.any()
            shift = np.array([reported[0]["delay_s"], reported[0]["doppler_hz"]]) - paths[0]
        self.columns = steps % count
        self.zoomed = len(steps) < count or not rows.all()
        self.power = whole.power[rows][:, self.columns]
        delays = whole.delays[self.columns] + steps // count * period + shift[0]
        dopplers = whole.dopplers[rows] + shift[1]

        if (metres := search._metres) is None:
            quantity, (unit, self.unit_name) = "delay", seconds_unit(0.999 * np.abs(delays).max())
        else:
            far = np.abs(delays).max() * metres >= 1e4
            quantity, unit, self.unit_name = "range", (1e3 if far else 1) / metres, "km" if far else "m"
        self.hertz, doppler_name = (1e3, "kHz") if np.abs(dopplers).max() >= 2e3 else (1.0, "Hz")
        self.across, self.up = delays / unit, dopplers / self.hertz
        self.places = (paths + shift) / (unit, self.hertz)
        relative = f" relative to {name}" if reported and (name := search.summary["relative_to"]) else ""
        self.across_label = f"{quantity}{relative} ({self.unit_name})"
        self.up_label = f"Doppler ({doppler_name})"


def _steps_around(delays: Array, period: float, count: int, bandwidth: float) -> Array:
    """Columns counted on past the period's ends, since paths may lie on both sides of one."""
    step = period / count
    margin = max(_MARGIN_CELLS * max(1 / bandwidth, step), _MARGIN_SHARE * np.ptp(delays))
    width = min(count, math.ceil((np.ptp(delays) + 2 * margin) / step))
    return np.arange(width) + round((delays.min() + delays.max()) / 2 / step - width / 2)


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
