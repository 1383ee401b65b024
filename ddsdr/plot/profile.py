"""A channel's profile and response, and its echoes against time and against Doppler."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ddsdr.errors import InputError
from ddsdr.measure.profiling import Profile
from ddsdr.measure.sounding.text import spread_text
from ddsdr.model.arrays import Array
from ddsdr.plot.notebook import notebook_figure
from ddsdr.plot.picture_file import printable
from ddsdr.plot.tracks import seconds_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DRAWN_CELLS = 250  # fewer than a panel's pixels, so that drawing drops no peak
_MARGIN = 6  # resolutions
_JOB_MARGIN, _JOB_MARGIN_CELLS = 0.1, 1.5  # around what a job asks for: a share of it, or resolutions
_STILL_RANGE_DB, _MOVING_RANGE_DB = 60.0, 35.0
_LEAST_RANGE_DB = 15.0  # so that noise alone stays dark
_CLEAR_DB = 14.0  # over the Doppler map's median
_ZOOM_RANGE_DB = 20.0  # of what moves: the view holds all that is this near the strongest


def plot_profile(profile: Profile) -> Figure:
    """Draw a result of `profile`, as `ddsdr profile --plot` does.

    The axes cover the `max_range` and `max_speed` of the pilot's job, if it has one, and every listed path.
    A plain carrier gives only a Doppler spectrum, and a sweep that was played once its impulse response.

    Args:
        profile: what `ddsdr.profile` returned.

    Returns:
        A matplotlib figure, which a notebook shows and `savefig` stores.

    Example:
        >>> pilot = ddsdr.m_sequence(6, chip_rate=1e6)
        >>> iq = ddsdr.simulate(pilot, delay=3.2e-6, doppler=150, snr_db=20, periods=200, sample_rate=4e6)
        >>> ddsdr.plot_profile(ddsdr.profile(iq, pilot, 4e6)).savefig("profile.png")
    """
    if not isinstance(profile, Profile):
        raise InputError(f"plot_profile takes a result of ddsdr.profile, not {type(profile).__name__}")
    if "impulse_response" not in profile.arrays:
        raise InputError(
            "there is nothing to draw: give the whole capture's profile, with the pilot detected"
        )
    summary, arrays, view = profile.summary, profile.arrays, _View(profile)
    if arrays["frequency_hz"].size == 1 and not summary["played_once"]:
        return _carrier_figure(profile, view)
    figure = notebook_figure(13, 8)
    grid = figure.add_gridspec(2, 1, height_ratios=(2, 3))
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    by_delay, by_frequency = top.subplots(1, 2, width_ratios=(3, 2))
    _draw_profile(by_delay, profile, view)
    _draw_response(by_frequency, profile)
    figure.suptitle(printable(Path(summary["capture"]).name), parse_math=False)
    if summary["played_once"]:
        _draw_impulse_response(bottom.subplots(), profile)
        return figure

    whole, moving, doppler = bottom.subplots(1, 3, sharey=True)
    times, shifts = arrays["map_time_s"], arrays["map_doppler_hz"]
    _draw_map(whole, view, times, arrays["time_power_db"], _STILL_RANGE_DB)
    _draw_map(moving, view, times, arrays["time_moving_db"], _MOVING_RANGE_DB)
    _draw_map(doppler, view, shifts[view.shifts], arrays["doppler_moving_db"][view.shifts], _MOVING_RANGE_DB)
    whole.set(title="all echoes, with the strongest held still", xlabel="time (s)", ylabel=view.label)
    moving.set(title="what moves: the mean is taken off", xlabel="time (s)")
    for axes in whole, moving:
        axes.locator_params(axis="x", nbins=5)  # times of a few milliseconds make long labels
    _label_doppler(doppler, profile)
    return figure


def _carrier_figure(profile: Profile, view: _View) -> Figure:
    """A plain carrier shows no delay and no frequency response."""
    figure, arrays = notebook_figure(8, 4.5), profile.arrays
    axes = figure.subplots()
    axes.plot(
        arrays["map_doppler_hz"][view.shifts],
        arrays["doppler_moving_db"][view.shifts].max(axis=1),
        linewidth=0.9,
    )
    axes.set_ylabel("power (dB)")
    axes.margins(x=0)
    axes.grid(alpha=0.3)
    _label_doppler(axes, profile)
    figure.suptitle(printable(Path(profile.summary["capture"]).name), parse_math=False)
    return figure


def _label_doppler(axes: Axes, profile: Profile) -> None:
    axes.set(title="what moves, by Doppler shift", xlabel="Doppler from the strongest path's (Hz)")
    if profile._metres and profile.summary["carrier_hz"]:
        factor = -profile._metres / profile.summary["carrier_hz"]
        speed = axes.secondary_xaxis("top", functions=(lambda f: f * factor, lambda v: v / factor))
        speed.set_xlabel("speed (m/s)")


class _View:
    """The delays and Doppler shifts that hold the power, and the axis on which delays are drawn."""

    def __init__(self, profile: Profile) -> None:
        summary, arrays = profile.summary, profile.arrays
        paths = np.array([path["delay_s"] for path in profile.paths])
        delays = arrays.get("map_delay_s", arrays["delay_s"])
        moving = np.nan_to_num(arrays.get("doppler_moving_db", np.zeros((1, 1))), nan=-300.0)
        level = max(np.median(moving) + _CLEAR_DB, moving.max() - _ZOOM_RANGE_DB, summary["peak_db"] - 90)
        rows, columns = np.nonzero(moving > level)
        held = np.r_[paths, delays[columns], arrays["delay_s"][arrays["power_db"] > summary["threshold_db"]]]
        margin = max(_MARGIN * summary["resolution_s"], 0.05 * np.ptp(held))
        self.low, self.high = held.min() - margin, held.max() + 2 * margin
        middle = len(moving) // 2
        reach = max(round(1.5 * np.abs(rows - middle).max()), 16) if rows.size else middle
        if (job := profile._job) is not None:
            first = min(summary["first_delay_s"], 0.0) if summary["relative_to"] else summary["first_delay_s"]
            held = np.r_[paths, first, first + job.max_delay]
            margin = max(_JOB_MARGIN_CELLS * summary["resolution_s"], _JOB_MARGIN * np.ptp(held))
            self.low, self.high = held.min() - margin, held.max() + margin
            if summary["carrier_hz"] and len(moving) > 1:
                shifts = np.array([path["doppler_hz"] for path in profile.paths])
                strongest = shifts[np.argmax([path["gain_db"] for path in profile.paths])]
                fastest = max(job.motion_drift * summary["carrier_hz"], np.abs(shifts - strongest).max())
                steps = fastest / (arrays["map_doppler_hz"][1] - arrays["map_doppler_hz"][0])
                reach = math.ceil(max((1 + _JOB_MARGIN) * steps, steps + _JOB_MARGIN_CELLS, _MARGIN))
        self.columns = (delays >= self.low) & (delays <= self.high)
        self.shifts = slice(max(middle - reach, 0), middle + reach + 1)

        # Without a reference, where the first path lies says nothing of the channel.
        self._origin = 0.0 if summary["relative_to"] else summary["first_delay_s"]
        since = "" if summary["relative_to"] else " after the first path"
        if profile._metres:
            self._scale, self.label = profile._metres, f"range{since} (m)"
        else:
            unit, name = seconds_unit(max(abs(self.low - self._origin), abs(self.high - self._origin)))
            self._scale, self.label = 1 / unit, f"delay{since} ({name})"
        self.places = self.place(delays[self.columns])

    def place(self, delays: Array | float) -> Array:
        return np.asarray((delays - self._origin) * self._scale)


def _draw_profile(axes: Axes, profile: Profile, view: _View) -> None:
    summary, delays = profile.summary, profile.arrays["delay_s"]
    shown = (delays >= view.low) & (delays <= view.high)
    axes.plot(view.place(delays[shown]), profile.arrays["power_db"][shown], linewidth=1)
    places, gains = ([path[name] for path in profile.paths] for name in ("delay_s", "gain_db"))
    axes.plot(view.place(np.array(places)), gains, "o", color="C1", markersize=4, label="resolved paths")
    axes.axhline(summary["threshold_db"], color="C3", linestyle="--", linewidth=0.8, label="threshold")
    axes.axvline(float(view.place(summary["mean_delay_s"])), color="C2", linestyle=":", label="mean delay")
    levels = summary["threshold_db"] - 20, max(summary["peak_db"], *gains) + 5
    axes.set(xlim=view.place(delays[shown][[0, -1]]), ylim=levels, xlabel=view.label, ylabel="power (dB)")
    axes.set_title(f"delay spread {spread_text(summary)}")
    axes.ticklabel_format(useOffset=False)
    axes.legend(loc="upper right", fontsize="small")
    axes.grid(alpha=0.3)


def _draw_response(axes: Axes, profile: Profile) -> None:
    frequencies, response = profile.arrays["frequency_hz"], profile.arrays["response"]
    scale, unit = (1e6, "MHz") if np.abs(frequencies).max() >= 1e6 else (1e3, "kHz")
    axes.set(
        title="frequency response", xlabel=f"frequency from the pilot's centre ({unit})", ylabel="gain (dB)"
    )
    axes.set_xlim(*frequencies[[0, -1]] / scale)
    axes.grid(alpha=0.3)
    known = np.isfinite(response)
    if known.any():
        gains = 20 * np.log10(np.abs(response[known]) + 1e-15)
        axes.plot(frequencies[known] / scale, gains, ".", markersize=4 if gains.size < 300 else 1.5)
        low, high = np.percentile(gains, [1, 99])
        axes.set_ylim(low - 3, high + 3)
    if (share := profile.summary["shared_share"]) > 0.01:
        note = f"undersampled: {share:.0%} of the pilot\nshares its bins, and gives no response"
        axes.text(0.5, 0.05, note, transform=axes.transAxes, ha="center", color="C3")


def _draw_impulse_response(axes: Axes, profile: Profile) -> None:
    summary, taps = profile.summary, profile.arrays["impulse_response"]
    times = summary["impulse_response_start_s"] + np.arange(taps.size) / summary["impulse_response_rate_hz"]
    levels = 20 * np.log10(np.abs(taps) / np.abs(taps).max() + 1e-9)
    axes.plot(times, levels, linewidth=0.5)
    axes.set(title="impulse response", xlabel="delay (s)", ylabel="level under the peak (dB)")
    axes.set(xlim=times[[0, -1]], ylim=(np.median(levels[levels > -170]) - 15, 3))
    axes.grid(alpha=0.3)


def _draw_map(axes: Axes, view: _View, across: Array, power_db: Array, range_db: float) -> None:
    image = power_db[:, view.columns].T
    if not np.isfinite(image).any():
        return
    floor = float(np.nanmedian(power_db))
    for axis in (0, 1):
        starts = np.arange(0, image.shape[axis], -(-image.shape[axis] // _DRAWN_CELLS))
        image = np.fmax.reduceat(image, starts, axis=axis)
    top = max(float(np.nanmax(image)), floor + _LEAST_RANGE_DB)
    drawn = axes.imshow(
        image,
        origin="lower",
        aspect="auto",
        extent=(*_outer_edges(across), *_outer_edges(view.places)),
        interpolation="nearest",
        vmin=max(floor, top - range_db),
        vmax=top,
    )
    axes.ticklabel_format(useOffset=False)
    axes.locator_params(axis="x", nbins=6)
    axes.figure.colorbar(drawn, ax=axes, location="bottom", label="power (dB)", aspect=30)


def _outer_edges(centres: Array) -> tuple[float, float]:
    half = (centres[1] - centres[0]) / 2 if centres.size > 1 else abs(centres[0]) or 0.5
    return float(centres[0] - half), float(centres[-1] + half)
