"""Distances against time with error bands, and a map of the nodes with error ellipses."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ddsdr.errors import InputError
from ddsdr.model.arrays import Array
from ddsdr.network.locating import Location
from ddsdr.network.medium import chi_square_limit
from ddsdr.plot.notebook import notebook_figure
from ddsdr.plot.picture_file import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

_BAND_SIGMAS, _ELLIPSE_SHARE = 2, 0.95
_MOST_POINTS, _MOST_PANELS, _MOST_CLOSE_UPS = 2000, 6, 3


def plot_location(location: Location) -> Figure:
    """Draw a result of `locate`, as `ddsdr locate --plot` does.

    Args:
        location: what `ddsdr.locate` returned.

    Returns:
        A matplotlib figure with each distance against time, and a map if there are positions.

    Example:
        >>> pilots = {"a": ddsdr.gold_code(7, 1e6, index=1), "b": ddsdr.gold_code(7, 1e6, index=2)}
        >>> link = {"snr_db": -5, "periods": 200, "sample_rate": 2.5e6, "carrier": 100e6}
        >>> silent = {"a": [(0, 5e-3, 99)], "b": [(0, 9e-3, 99)]}  # a starts after 5 ms, and b after 9 ms
        >>> for own, far, ppm in ("a", "b", 20), ("b", "a", -20):
        ...     iq = ddsdr.simulate(pilots[own], fades=silent[own], **link)
        ...     iq += ddsdr.simulate(pilots[far], fades=silent[far], delay=1e-6, crystal_ppm=ppm, **link)
        ...     _ = ddsdr.write_recording(own, iq, 2.5e6, carrier=100e6)
        >>> site = {"nodes": {name: {"pilot": pilot, "capture": name} for name, pilot in pilots.items()}}
        >>> ddsdr.plot_location(ddsdr.locate(site, interval=1e-3)).savefig("distance.png")
    """
    if not isinstance(location, Location):
        raise InputError(f"plot_location takes a result of ddsdr.locate, not {type(location).__name__}")
    summary = location.summary
    distances = [each for each in summary["distances"] if each["failure"] is None]
    found = {name: each for name, each in summary["positions"].items() if each["failure"] is None}
    if not distances and not found:
        raise InputError("nothing was located, so there is nothing to draw; print the result to see why")
    heights = [5.0] * bool(found) + [1.2 + 1.8 * min(len(distances), _MOST_PANELS)] * bool(distances)
    figure = notebook_figure(9, sum(heights))
    parts = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
    if found:
        _draw_map(parts[0], location, found)
    if distances:
        _draw_distances(parts[-1], location, distances)
    return figure


def _label(name: str) -> str:
    return printable(name).replace("$", r"\$")


def _rows_of(location: Location, node: str, other: str) -> Array:
    rows, number = location.rows, location.summary["nodes"].index
    rows = rows[(rows["node"] == number(node)) & (rows["other"] == number(other))]
    return np.asarray(rows[:: max(1, math.ceil(len(rows) / _MOST_POINTS))])


def _draw_distances(part: SubFigure, location: Location, distances: list[Mapping[str, Any]]) -> None:
    """A panel for each pair, so that millimetres show; with many pairs, several share one."""
    panels = part.subplots(min(len(distances), _MOST_PANELS), 1, sharex=True, squeeze=False)[:, 0]
    for index, each in enumerate(distances):
        axes, colour, rows = panels[index % len(panels)], f"C{index}", _rows_of(location, *each["nodes"])
        times, values, band = rows["time_s"], rows["distance_m"], _BAND_SIGMAS * rows["distance_std_m"]
        steps = np.diff(times)
        outages = np.flatnonzero(steps > 1.5 * np.median(steps)) + 1 if len(steps) else np.zeros(0, int)
        times, values, band = (np.insert(column, outages, np.nan) for column in (times, values, band))
        axes.fill_between(times, values - band, values + band, color=colour, alpha=0.2, linewidth=0)
        name = " to ".join(map(_label, each["nodes"]))
        axes.plot(times, values, ".-", color=colour, markersize=3, linewidth=0.8, label=f" {name}")
        error = _BAND_SIGMAS * each["distance_std_m"]
        axes.errorbar(
            each["time_s"], each["distance_m"], error, fmt="D", color="black", markersize=4, capsize=4
        )
    for axes in panels:
        axes.set_ylabel("distance (m)")
        axes.ticklabel_format(useOffset=False)
        axes.legend(loc="upper right")
        axes.grid(alpha=0.3)
    panels[0].set_title(f"Distance, with ±{_BAND_SIGMAS}σ. The black mark is the summary.")
    panels[-1].set_xlabel("time in the first node's capture (s)")


def _draw_map(part: SubFigure, location: Location, found: Mapping[str, Mapping[str, Any]]) -> None:
    """The whole site, and beside it the first few nodes from close enough to see their ellipses."""
    summary, count = location.summary, min(len(found), _MOST_CLOSE_UPS)
    grid = part.add_gridspec(count, 2, width_ratios=(3, 2))
    whole = part.add_subplot(grid[:, 0])
    for records, marker, label in ((True, "^", "recorder"), (False, "s", "transmitter at a known place")):
        known = {
            name: at
            for name, at in summary["known_positions_m"].items()
            if (name in summary["heard"]) == records
        }
        if known:
            whole.plot(*np.array(list(known.values()))[:, :2].T, marker, color="0.3", label=label)
    places = summary["known_positions_m"] | {name: each["position_m"] for name, each in found.items()}
    for name, place in places.items():
        whole.annotate(_label(name), place[:2], xytext=(6, 5), textcoords="offset points")
    for index, (name, each) in enumerate(found.items()):
        rows = _rows_of(location, name, name)
        _draw_node(whole, each, rows, f"C{index}")
        if index < count:
            near = part.add_subplot(grid[index, 1])
            _draw_node(near, each, rows, f"C{index}")
            reach = 2 * np.sqrt(chi_square_limit(2, 1 - _ELLIPSE_SHARE)) * max(each["position_std_m"][:2])
            x, y = each["position_m"][:2]
            near.set(xlim=(x - reach, x + reach), ylim=(y - reach, y + reach), aspect="equal")
            near.locator_params(nbins=4)
            near.set_title(f"{_label(name)}, with its {_ELLIPSE_SHARE:.0%} ellipse")
    whole.set_aspect("equal", adjustable="datalim")
    whole.margins(0.12)
    whole.legend(loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=2, frameon=False)
    whole.set_title("The site from above. Each dot is a row.")


def _draw_node(axes: Axes, result: Mapping[str, Any], rows: Array, colour: str) -> None:
    variances, directions = np.linalg.eigh(np.array(result["covariance_m2"])[:2, :2])
    angles = np.linspace(0, 2 * np.pi, 100)
    radii = np.sqrt(chi_square_limit(2, 1 - _ELLIPSE_SHARE) * variances)
    x, y = result["position_m"][:2]
    across, up = directions * radii @ np.array([np.cos(angles), np.sin(angles)])
    axes.plot(rows["x_m"], rows["y_m"], ".", color=colour, markersize=3, alpha=0.35)
    axes.plot(x + across, y + up, color=colour)
    axes.plot(x, y, "+", color="black", markersize=9)
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.ticklabel_format(useOffset=False)
    axes.grid(alpha=0.3)
