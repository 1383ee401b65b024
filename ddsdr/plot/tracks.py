"""Range and speed, or delay and Doppler, with displacement, SNR and misfit against time."""

from __future__ import annotations

import itertools
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ddsdr.errors import InputError
from ddsdr.measure.summaries.text import NOTABLE_MISFIT_DB
from ddsdr.measure.summaries.track_bins import BINS, TrackBins
from ddsdr.measure.tracking import Track
from ddsdr.model.arrays import Array
from ddsdr.plot.notebook import notebook_figure
from ddsdr.plot.picture_file import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_UNITS = {-12: "ps", -9: "ns", -6: "µs", -3: "ms", 0: "s"}
_BAND_SIGMAS = 2
_NOTABLE_SHARE = 0.05  # of the time; one short window's misfit is noisy
_DRIFT_HIDES_ERRORS = 100  # a track that spans this many standard deviations also gets a close-up
_COLOURS = (*range(0, 20, 2), *range(1, 20, 2))  # of matplotlib's tab20: its dark ones, then its light ones


class _Quantity(NamedTuple):
    """What a panel shows: its name, its column, and that of its errors."""

    name: str
    column: str
    std: str

    def unit(self, size: float) -> tuple[float, str]:
        if self.name in ("speed", "Doppler"):
            return 1.0, "m/s" if self.name == "speed" else "Hz"
        return metres_unit(size) if self.name == "range" else seconds_unit(size)


_RANGE, _DELAY = _Quantity("range", "range_m", "range_std_m"), _Quantity("delay", "delay_s", "delay_std_s")
_SPEED = _Quantity("speed", "speed_mps", "speed_std_mps")
_DOPPLER = _Quantity("Doppler", "doppler_hz", "doppler_std_hz")


def metres_unit(size: float) -> tuple[float, str]:
    """The unit that suits `size` metres: its length and its name."""
    return (1e3, "km") if size >= 1e4 else (1e-3, "mm") if 0 < size < 0.1 else (1.0, "m")


def seconds_unit(size: float) -> tuple[float, str]:
    """The unit in which `size` seconds is a number from 1 to 1000: its length and its name."""
    power = min(0, max(-12, 3 * math.floor(math.log10(size) / 3))) if size > 0 else 0
    return 10.0**power, _UNITS[power]


def plot_track(track: Track) -> Figure:
    """Draw a result of `track` against time, with ±2σ bands, as `ddsdr estimate --plot` does.

    It shows range and speed where they are known, and else delay and Doppler. Each of a radar's tracks has
    its own colour.

    Args:
        track: what `ddsdr.track` returned.

    Returns:
        A matplotlib figure, which a notebook shows and `savefig` stores.

    Example:
        >>> pilot = ddsdr.m_sequence(6, chip_rate=1e6)
        >>> iq = ddsdr.simulate(pilot, delay=3.2e-6, doppler=150, snr_db=20, periods=200, sample_rate=4e6)
        >>> ddsdr.plot_track(ddsdr.track(iq, pilot, 4e6, interval=1e-3)).savefig("track.png")
    """
    if not isinstance(track, Track) or not all(each._bins for each in track.pilots):
        raise InputError(f"plot_track takes a result of ddsdr.track, not {type(track).__name__}")
    pilots = {pilot_label(n, each.summary): each._bins for n, each in enumerate(track.pilots) if each._bins}
    first = track.pilots[0].summary
    title, reference = Path(first["capture"]).name, first["relative_to"]
    if first["arrivals"] is not None:
        return _arrivals_figure(pilots, title, reference)
    return _figure(pilots, title, reference, track.rows.dtype.names or ())


def pilot_label(index: int, summary: dict[str, Any]) -> str:
    """One of several pilots, in a legend or on an axis."""
    name = printable(Path(summary["pilot"] or "").name).replace("$", r"\$")
    return f"{index}: {name}" if name else f"pilot {index}"


def _labelled(pilots: dict[str, TrackBins]) -> tuple[dict[str, dict[str, Array]], list[str]]:
    """Each locked path's or radar track's means by its label, and the labels of the strongest paths."""
    tracks, leads = dict[str, dict[str, Array]](), []
    for name, bins in pilots.items():
        if bins.by_track:
            owner = f"{name} " * (len(pilots) > 1)
            tracks |= {f"{owner}track {number}": means for number, means in bins.tracks().items()}
            continue
        for path in sorted(bins.counts):
            label = f"path {path}" if len(bins.counts) > 1 or path else ""
            label = f"{name} {label}".rstrip() if len(pilots) > 1 else label or "estimate"
            tracks[label] = bins.means(path)
            leads += [label] * (path == 0)
    return tracks, leads


def _figure(
    pilots: dict[str, TrackBins], title: str, reference: str | None, columns: tuple[str, ...]
) -> Figure:
    from matplotlib import colormaps, colors

    tracks, leads = _labelled(pilots)
    palette = [colors.to_hex(colormaps["tab20"](index)) for index in _COLOURS]
    colours = dict(zip(tracks, itertools.cycle(palette)))
    bins, alone = max(pilots.values(), key=lambda each: each.end), len(pilots) == 1
    place = _RANGE if _RANGE.column in columns else _DELAY
    motion = _SPEED if _SPEED.column in columns else _DOPPLER
    largest = _reach(tracks, place.column)
    moved = _reach(tracks, "displacement_m")
    shown = {
        "place": not tracks or any(np.isfinite(track[place.column]).any() for track in tracks.values()),
        "close-up": any(_drifts_far(tracks[label]) for label in leads),
        "motion": True,
        "moved": moved > 0,
        "snr": True,
        "misfit": any(_misfit_is_notable(track["misfit_db"]) for track in tracks.values()),
    }
    names = [name for name, wanted in shown.items() if wanted]
    figure = notebook_figure(8, 1.5 + 1.5 * len(names))
    panels = dict(zip(names, figure.subplots(len(names), 1, sharex=True, squeeze=False)[:, 0], strict=True))
    first_panel, last_panel = panels[names[0]], panels[names[-1]]
    metre, metre_name = (1.0, "m") if moved >= 1 else (1e-3, "mm")
    tick, time_name = seconds_unit(bins.end)
    unit, unit_name = place.unit(largest)

    for label, track in tracks.items():
        time = track["time_s"] / tick
        for name, values, stds in (
            ("place", track[place.column] / unit, track[place.std] / unit),
            ("motion", track[motion.column], track[motion.std]),
            ("moved", track["displacement_m"] / metre, None),
            ("snr", track["snr_db"], None),
            ("misfit", track["misfit_db"], None),
        ):
            if name in panels:
                _draw(panels[name], time, values, stds, colours[label], label)
    if shown["misfit"]:
        panels["misfit"].axhline(0, color="grey", linewidth=0.8)  # where the model holds
    if shown["close-up"]:
        _draw_close_up(panels["close-up"], [(colours[label], tracks[label]) for label in leads], place, tick)
    if not tracks:
        never = "the pilot was never locked" if alone else "no pilot was ever locked"
        never = "no moving target was found" if bins.by_track else never
        first_panel.text(0.5, 0.5, never, ha="center", transform=first_panel.transAxes)

    relative = "relative " if reference else ""
    labels = {
        "place": f"{relative}{place.name} ({unit_name})",
        "motion": f"{relative}{motion.name} ({motion.unit(0)[1]})",
        "moved": f"displacement ({metre_name})",
        "snr": "SNR (dB)",
        "misfit": "misfit (dB)",
    }
    last_panel.set_xlabel(f"time ({time_name})")
    for name, panel in panels.items():
        panel.set_ylabel(labels.get(name) or panel.get_ylabel())
        panel.grid(alpha=0.3)
        panel.ticklabel_format(useOffset=False, style="plain")
        if alone and not bins.by_track:  # an empty scene is no fault of a radar
            _shade_unlocked(panel, bins, tick)
    if bins.start is not None:
        last_panel.set_xlim(bins.start / tick, bins.end / tick)

    notes = [f"bands: ±{_BAND_SIGMAS}σ of one window"]
    if bins.width > bins.window:
        notes.append(f"each point: the mean of {round(bins.width / bins.window):,} windows")
    if absent := sum(not each.counts for each in pilots.values()) * (not alone):
        notes.append(f"{absent} of {len(pilots)} pilots not found")
    if reference:
        notes.append(f"relative to {reference}")
    handles, entries = first_panel.get_legend_handles_labels()
    if bins.by_track and len(tracks) > len(palette):
        notes.append(f"colours repeat after {len(palette)} tracks")
        handles, entries = handles[: len(palette)], entries[: len(palette)]
    figure.suptitle(printable(title), parse_math=False)
    first_panel.set_title("; ".join(notes), fontsize="small")
    if alone and not bins.by_track:
        if len(tracks) > 1 or bins.unlocked.any():
            first_panel.legend(fontsize="small", ncols=4)
    elif tracks:
        last_panel.legend(
            handles, entries, fontsize="small", ncols=5, loc="upper center", bbox_to_anchor=(0.5, -0.35)
        )
    figure.align_ylabels(list(panels.values()))
    return figure


def _arrivals_figure(pilots: dict[str, TrackBins], title: str, reference: str | None) -> Figure:
    """Bursts are points: no line joins one to the next."""
    tracks, _ = _labelled(pilots)
    figure = notebook_figure(8, 6)
    first, doppler, snr = panels = figure.subplots(3, 1, sharex=True)
    tick, time_name = seconds_unit(max(each.end for each in pilots.values()))
    unit, name = seconds_unit(max((_largest(np.abs(t["delay_s"])) for t in tracks.values()), default=0))
    counts = [each.counts[0] for each in pilots.values() if each.counts]
    for index, ((label, track), count) in enumerate(zip(tracks.items(), counts, strict=True)):
        track = {column: values[np.isfinite(track["time_s"])] for column, values in track.items()}
        top = (track["delay_s"] / unit, track["delay_std_s"] / unit)
        for panel, (values, stds) in (
            (first, top if reference else (np.cumsum(count[count > 0]), 0)),
            (doppler, (track["doppler_hz"], track["doppler_std_hz"])),
            (snr, (track["snr_db"], 0)),
        ):
            time, reach = track["time_s"] / tick, _BAND_SIGMAS * stds
            panel.plot(time, values, ".", color=f"C{index}", label=label)
            panel.vlines(time, values - reach, values + reach, color=f"C{index}", alpha=0.4, linewidth=1)
    labels = f"relative delay ({name})" if reference else "arrivals so far", "Doppler (Hz)", "SNR (dB)"
    for panel, label in zip(panels, labels, strict=True):
        panel.set_ylabel(label)
        panel.grid(alpha=0.3)
        panel.ticklabel_format(useOffset=False, style="plain")
    snr.set_xlabel(f"time ({time_name})")
    notes = [f"bars: ±{_BAND_SIGMAS}σ of one arrival" if tracks else "no arrival was found"]
    if (most := max((int(each.max()) for each in counts), default=0)) > 1:
        notes.append(f"each point: the mean of up to {most:,} arrivals")
    first.set_title("; ".join(notes + [f"relative to {reference}"] * bool(reference)), fontsize="small")
    if len(pilots) > 1 and tracks:
        first.legend(fontsize="small", ncols=4)
    figure.suptitle(printable(title), parse_math=False)
    figure.align_ylabels(panels)
    return figure


def _draw(
    panel: Axes, time: Array, values: Array, stds: Array | None, colour: str, label: str | None = None
) -> None:
    few = len(time) <= 100
    panel.plot(time, values, color=colour, linewidth=0.9, marker=".", markersize=4 if few else 1, label=label)
    if stds is not None:
        low, high = values - _BAND_SIGMAS * stds, values + _BAND_SIGMAS * stds
        for run in _finite_runs(low):  # not fill_between, which fails with NumPy 1.24.0 and matplotlib 3.6
            outline = np.r_[time[run], time[run][::-1]], np.r_[low[run], high[run][::-1]]
            panel.fill(*outline, color=colour, alpha=0.25, linewidth=0)
        if few:  # a band has no width at a lone point
            panel.vlines(time, low, high, color=colour, alpha=0.4, linewidth=1)


def _finite_runs(values: Array) -> list[slice]:
    edges = np.flatnonzero(np.diff(np.r_[False, np.isfinite(values), False]))
    return [slice(start, stop) for start, stop in edges.reshape(-1, 2)]


def _largest(values: Array) -> float:
    return float(values[np.isfinite(values)].max(initial=0.0))


def _reach(tracks: dict[str, dict[str, Array]], column: str) -> float:
    return max((_largest(np.abs(track[column])) for track in tracks.values()), default=0.0)


def _misfit_is_notable(misfit: Array) -> bool:
    known = misfit[np.isfinite(misfit)]
    return bool(len(known) and np.mean(known >= NOTABLE_MISFIT_DB) >= _NOTABLE_SHARE)


def _drifts_far(track: dict[str, Array]) -> bool:
    delays = track["delay_s"][np.isfinite(track["delay_s"])]
    typical = np.nanmedian(track["delay_std_s"])
    return bool(len(delays) > 2 and typical > 0 and np.ptp(delays) > _DRIFT_HIDES_ERRORS * typical)


def _draw_close_up(
    panel: Axes, tracks: list[tuple[str, dict[str, Array]]], place: _Quantity, tick: float
) -> None:
    drawn = [(colour, track, _less_its_trend(track, place)) for colour, track in tracks]
    reach = max(_largest(np.abs(left) + _BAND_SIGMAS * track[place.std]) for _, track, left in drawn)
    unit, name = place.unit(reach)
    for colour, track, left in drawn:
        _draw(panel, track["time_s"] / tick, left / unit, track[place.std] / unit, colour)
    panel.set_ylabel(f"{place.name} less its\ntrend ({name})")


def _less_its_trend(track: dict[str, Array], place: _Quantity) -> Array:
    """The range or delay less a straight line through each unbroken stretch."""
    time, residual = track["time_s"], track[place.column].copy()
    # A jump, as when samples are lost, can hide inside a bin. It shows as a kink far sharper than most.
    spans = np.diff(time)
    kinks = np.abs(np.diff(np.diff(residual) / spans) * spans[1:])
    if np.isfinite(kinks).any():
        residual[1:-1][kinks > 20 * np.nanmedian(np.maximum(kinks, track[place.std][1:-1]))] = np.nan
    for stretch in _finite_runs(residual):
        centred = time[stretch] - time[stretch].mean()
        residual[stretch] -= residual[stretch].mean()
        if centred.any():
            residual[stretch] -= centred * (centred @ residual[stretch]) / (centred @ centred)
    return residual


def _shade_unlocked(panel: Axes, bins: TrackBins, tick: float) -> None:
    if bins.start is None or not bins.unlocked.any():
        return
    edges = (bins.start + bins.width * np.arange(BINS + 1)) / tick
    runs = edges[np.flatnonzero(np.diff(np.r_[False, bins.unlocked > 0, False]))].reshape(-1, 2)
    panel.broken_barh(
        [(start, stop - start) for start, stop in runs],
        (0, 1),
        transform=panel.get_xaxis_transform(),
        color="tab:red",
        alpha=0.2,
        label="not locked",
    )
