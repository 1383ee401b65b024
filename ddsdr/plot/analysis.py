"""Pilots side by side: a row of spectrum, envelope and ambiguity for each, then their errors together."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ddsdr.errors import InputError
from ddsdr.experiments.analysis import MOST_PILOTS, Analysis, bandwidths_differ
from ddsdr.model.arrays import Array
from ddsdr.model.fourier import synthesize
from ddsdr.model.long_windows import repeated_part
from ddsdr.plot.notebook import notebook_figure
from ddsdr.plot.picture_file import printable
from ddsdr.theory.ambiguity import ambiguity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FLOOR_DB = -30
_POINTS = 600
_SURFACE_CELLS = 8  # resolution cells each side of the peak


def plot_analysis(analyses: Analysis | Sequence[Analysis], *, names: Sequence[str] | None = None) -> Figure:
    """Draw each pilot's spectrum, envelope and ambiguity, and their errors, as `ddsdr analyze --plot` does.

    Args:
        analyses: a result of `analyze_pilot`, or a list of up to 8.
        names: one for each; by default the pilots' own.

    Returns:
        A matplotlib figure, which a notebook shows and `savefig` stores.

    Example:
        >>> pilots = ddsdr.m_sequence(4, chip_rate=1e6), ddsdr.zadoff_chu(31, bandwidth=2e6)
        >>> figure = ddsdr.plot_analysis([ddsdr.analyze_pilot(pilot, 10) for pilot in pilots])
        >>> figure.savefig("pilots.png")
    """
    each = list(analyses) if isinstance(analyses, Sequence) else [analyses]
    if not 0 < len(each) <= MOST_PILOTS or not all(isinstance(one, Analysis) for one in each):
        raise InputError(f"plot_analysis takes a result of analyze_pilot, or a list of up to {MOST_PILOTS}")
    if names is None:
        names = [one.pilot.name or f"pilot {index}" for index, one in enumerate(each)]
    if not isinstance(names, list | tuple) or len(names) != len(each):
        raise InputError(f"names must be a list with one for each analysis, {len(each)} in all")
    return _figure(each, [str(name) for name in names])


def _figure(analyses: Sequence[Analysis], names: Sequence[str]) -> Figure:
    from matplotlib.lines import Line2D

    figure = notebook_figure(13, 2.1 * len(analyses) + 3.6)
    halves: Any = figure.subfigures(2, 1, height_ratios=(2.1 * len(analyses) + 0.3, 3.3))
    above, below = halves
    rows = above.subplots(len(analyses), 4, squeeze=False)
    errors = below.subplots(1, 4)
    # At one SNR a wider pilot has more power, so unequal ones are drawn against power over noise density.
    by_density = bandwidths_differ(analyses)
    shifts = [each.cn0_db_hz - each.snr_db if by_density else 0.0 for each in analyses]
    for index, (analysis, name, row) in enumerate(zip(analyses, names, rows, strict=True)):
        colour = f"C{index}"
        _spectrum(row[0], analysis, colour)
        _envelope(row[1], analysis, colour)
        _sidelobes(row[2], analysis, colour)
        image = _surface(row[3], analysis)
        shown = name if len(name) <= 22 else f"…{name[-21:]}"
        row[0].set_ylabel(printable(shown), color=colour, fontweight="bold", parse_math=False)
        _errors(errors, analysis, colour, shifts[index])
    above.colorbar(image, ax=rows[:, 3], label="dB", aspect=12 * len(analyses), pad=0.03)
    titles = (
        "Spectrum (dB); dotted: ±fs/2",
        "Envelope (dB over the mean)",
        "Sidelobes at any timing (dB)",
        "Ambiguity as sampled",
    )
    for axes, title in zip(rows[0], titles, strict=True):
        axes.set_title(title, fontsize=11)
    starts = [each.prediction.snr_db[0] + shift for each, shift in zip(analyses, shifts, strict=True)]
    _finish_errors(errors, (min(starts), max(starts) + 50), "C/N0 (dB-Hz)" if by_density else "SNR (dB)")
    styles: dict[str, Any] = {"bound": "-", "bound, gain known": ":", "with wrong peaks": "--"}
    handles = [Line2D([], [], color="0.3", linestyle=style, label=label) for label, style in styles.items()]
    if any(analysis.measured is not None for analysis in analyses):
        handles.append(Line2D([], [], color="0.3", marker="o", linestyle="", label="Monte Carlo"))
    errors[1].legend(handles=handles, fontsize=7, loc="lower left")
    for axes in figure.axes:
        axes.tick_params(labelsize=8)
    return figure


def _spectrum(axes: Any, analysis: Analysis, colour: str) -> None:
    pilot, sampling = analysis.pilot, analysis.sampling
    frequencies, power = _thinned(pilot.frequencies, np.abs(pilot.coefficients) ** 2)
    axes.fill_between(frequencies, _FLOOR_DB - 10, _db(power / power.max()), step="mid", color=colour, lw=0)
    reach = 0.55 * max(pilot.bandwidth, sampling.bandwidth, sampling.rate)
    for edge in (-sampling.rate / 2, sampling.rate / 2):
        axes.axvline(edge, color="k", linestyle=":", linewidth=1)
    band = np.linspace(-reach, reach, _POINTS)
    axes.plot(band, _db(np.abs(sampling.response(band)) ** 2), color="0.5", linewidth=0.8)
    axes.set(xlim=(-reach, reach), ylim=(_FLOOR_DB - 10, 2))
    _units(axes.xaxis, "Hz")


def _envelope(axes: Any, analysis: Analysis, colour: str) -> None:
    pilot = analysis.pilot
    size = max(_POINTS, 4 * pilot.coefficients.size)
    power = np.abs(synthesize(pilot.coefficients, size, size)) ** 2 / pilot.power
    times, highest = _thinned(np.arange(size) * pilot.period / size, power)
    lowest = -_thinned(power, -power)[1]
    axes.fill_between(times, _db(lowest), _db(highest), color=colour, linewidth=0.8)
    axes.set(xlim=(0, pilot.period), ylim=(-20, max(18, analysis.papr_db + 2)))
    _note(axes, f"PAPR {analysis.papr_db:.1f} dB")
    _units(axes.xaxis, "s")


def _sidelobes(axes: Any, analysis: Analysis, colour: str) -> None:
    sampling = analysis.sampling
    count = 2 * math.ceil(4 * sampling.bandwidth * sampling.period) + 1
    lags = np.linspace(-0.5, 0.5, count) * sampling.period
    timings = np.linspace(-0.5, 0.5, 17 if count < 2**15 else 3) / sampling.rate
    power = np.max(
        [ambiguity(analysis.pilot, sampling, lags, [0.0], timing)[0] for timing in timings], axis=0
    )
    lags, power = _thinned(lags, power)
    axes.plot(lags, _db(power), color=colour, linewidth=0.8)
    axes.set(xlim=(-sampling.period / 2, sampling.period / 2), ylim=(_FLOOR_DB - 10, 7))
    _note(axes, f"worst, with Doppler: {analysis.sidelobe_db:.1f} dB")
    _units(axes.xaxis, "s")


def _surface(axes: Any, analysis: Analysis) -> Any:
    sampling = analysis.sampling
    delay = min(sampling.period / 2, _SURFACE_CELLS / sampling.bandwidth)
    doppler = max(2.5 / sampling.duration, min(3 * (analysis.prior.doppler_std or 0), 10 / sampling.duration))
    rows = 81 if repeated_part(sampling).length < 2**15 else 21
    power = ambiguity(
        analysis.pilot, sampling, np.linspace(-delay, delay, 161), np.linspace(-doppler, doppler, rows)
    )
    extent = (-delay, delay, -doppler, doppler)
    image = axes.imshow(_db(power), aspect="auto", origin="lower", extent=extent, vmin=_FLOOR_DB, vmax=0)
    _units(axes.xaxis, "s")
    _units(axes.yaxis, "Hz")
    return image


def _errors(axes: Any, analysis: Analysis, colour: str, shift_db: float) -> None:
    curves, measured = analysis.prediction, analysis.measured
    snr_db = curves.snr_db + shift_db
    for panel, name in zip(axes, ("delay", "doppler"), strict=False):
        for kind, style in (("bound", "-"), ("known_gain_bound", ":"), ("rms", "--")):
            panel.plot(
                snr_db, _drawable(getattr(curves, f"{name}_{kind}")), style, color=colour, linewidth=1.1
            )
    axes[2].plot(snr_db + analysis.papr_db, _drawable(curves.delay_bound), color=colour, linewidth=1.1)
    axes[3].plot(snr_db, np.maximum(analysis.blind_prediction.wrong_peaks, 1e-12), "--", color=colour, lw=1.1)
    if measured is not None:
        axes[0].plot(measured["snr_db"] + shift_db, measured["delay_rms_s"], "o", color=colour, markersize=4)
        axes[1].plot(
            measured["snr_db"] + shift_db, measured["doppler_rms_hz"], "o", color=colour, markersize=4
        )
        if analysis.prior.delay_std is None:
            seen = measured[measured["wrong_peaks"] > 0]
            axes[3].plot(seen["snr_db"] + shift_db, seen["wrong_peaks"], "o", color=colour, markersize=4)


def _finish_errors(axes: Any, limits: tuple[float, float], level: str) -> None:
    from matplotlib.ticker import EngFormatter

    low, high = limits
    titles = ("Delay error", "Doppler error", "Delay bound, peak-limited", "Wrong peaks, delay unknown")
    for panel, title in zip(axes, titles, strict=True):
        panel.set_title(title, fontsize=11)
        panel.set(xlim=(low, high), xlabel=f"peak power's {level}" if panel is axes[2] else level)
        shown = np.concatenate([line.get_ydata()[line.get_xdata() <= high] for line in panel.lines])
        shown = shown[shown > 0]
        panel.set_ylim(
            (1e-6, 1) if panel is axes[3] or not shown.size else (shown.min() / 2, shown.max() * 2)
        )
        panel.set_yscale("log")
        panel.grid(alpha=0.3)
    for panel, unit in zip(axes, ("s", "Hz", "s"), strict=False):
        panel.yaxis.set_major_formatter(EngFormatter(unit))


def _drawable(errors: Array) -> Array:
    """A parameter that the pilot cannot measure has an infinite bound, or a huge one from rounding."""
    return np.where(errors < 1e15, errors, np.nan)


def _thinned(positions: Array, values: Array) -> tuple[Array, Array]:
    """About _POINTS points that keep every peak."""
    starts = np.arange(0, values.size, max(1, values.size // _POINTS))
    return positions[starts], np.maximum.reduceat(values, starts)


def _db(power: Array) -> Array:
    return np.asarray(10 * np.log10(np.maximum(power, 1e-6)))


def _note(axes: Any, text: str) -> None:
    axes.text(0.5, 0.97, text, transform=axes.transAxes, ha="center", va="top", fontsize=8)


def _units(axis: Any, unit: str) -> None:
    from matplotlib.ticker import EngFormatter, MaxNLocator

    axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(EngFormatter(unit))
