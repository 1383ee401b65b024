"""Fronts of delay against Doppler accuracy."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from ddsdr.model.arrays import Array
from ddsdr.plot.picture_file import printable
from ddsdr.units import format_quantity


def pareto_figure(fronts: list[Array], title: str) -> Figure:
    """One colour for each of `fronts`, which are results of `pareto_front`."""
    figure = Figure(figsize=(7.5, 5.2), layout="constrained")
    axes = figure.subplots()
    for index, unsorted in enumerate(fronts):
        rows, colour = np.sort(unsorted, order="delay_weight"), f"C{index % 10}"
        band, rate = rows["bandwidth_hz"][0], rows["receiver_rate_hz"][0]
        label = f"B = {format_quantity(band, 'Hz', 4)}, fs = {format_quantity(rate, 'S/s', 4)}"
        axes.plot(rows["delay_bound_s"], rows["doppler_bound_hz"], "o-", color=colour, ms=4, label=label)
        axes.plot(rows["delay_known_gain_bound_s"], rows["doppler_known_gain_bound_hz"], "--", color=colour)
    axes.plot([], [], "o-", color="grey", ms=4, label="gain unknown: what the estimator reaches")
    axes.plot([], [], "--", color="grey", label="gain known: the paper's bound")
    axes.set(xlabel="RMS delay error", ylabel="RMS Doppler error")
    log_axis(axes, "x", "s")
    log_axis(axes, "y", "Hz")
    axes.set_title(printable(title), parse_math=False)
    axes.legend(fontsize="small")
    return figure


def log_axis(axes: Axes, which: str, unit: str) -> None:
    """Make an axis logarithmic, with labels in `unit` however short its span. Call it after drawing."""
    axis = axes.xaxis if which == "x" else axes.yaxis
    axes.set(**{f"{which}scale": "log"})
    low, high = axis.get_view_interval()
    steps = (1, 1.5, 2, 3, 4, 5, 7) if high < 12 * low else (1, 2, 5) if high < 1000 * low else (1,)
    axis.set_major_locator(LogLocator(subs=steps))  # under a factor of about 2 it falls back to even steps
    axis.set_major_formatter(EngFormatter(unit))
    axis.set_minor_formatter(NullFormatter())
    axes.grid(True, alpha=0.3)
