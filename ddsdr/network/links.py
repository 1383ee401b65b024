"""A link is what one recorder measured of one sender: a row for each arrival, in order of time."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ddsdr.model.arrays import Array

ARRIVAL = np.dtype(
    [
        (
            "time",
            float,
        ),  # by the recorder's clock; for a burst its middle, where a fit that knows no drift places it
        ("delay", float),  # that time, less the time of sending by the sender's count
        ("std", float),  # the part of the delay's error that averages down
        ("floor", float),  # and the part that does not
        ("rate", float),  # −ln(1 + Doppler/carrier), the delay's slope as the carrier tells it
        ("rate_std", float),
        ("rate_floor", float),
        ("doppler", float),
        ("gain_db", float),
        ("snr_db", float),
        ("counted", float),  # `time` and `time − delay` as the receiver gave them, before any repair
        ("sent", float),
        ("axis_variance", float),  # grows at each loss of samples whose length stays in doubt
        ("hub_std", float),  # of a burst's arrival at the hub, whose error this delay shares
        ("run", np.int64),  # changes wherever the delay steps
    ]
)


class Start(NamedTuple):
    """When a steady pilot came on: the chance of each cell of the sender's count, from cell `first` on."""

    time: float
    first: int
    chances: Array


@dataclass
class Heard:
    """What one capture holds.

    Attributes:
        span: the times of its first and last samples.
        links: by the sender's name, for those that were found.
        failures: for the others, why not.
        stamp: the nanoseconds since 1970 at time 0, and the seconds that its last digit is worth.
    """

    name: str
    span: tuple[float, float]
    links: dict[str, Array]
    failures: dict[str, str] = field(default_factory=dict)
    starts: dict[str, list[Start]] = field(default_factory=dict)
    stamp: tuple[int, float] | None = None


def stamped_offset(hub: Heard, other: Heard, stamp_error: float) -> tuple[float, float] | None:
    """By how much the other capture's time is ahead of the hub's as their stamps have it, and its error."""
    if hub.stamp is None or other.stamp is None:
        return None
    variance = sum(stamp_error**2 + digit**2 / 3 for _, digit in (hub.stamp, other.stamp))
    return (hub.stamp[0] - other.stamp[0]) / 1e9, math.sqrt(variance)


def spacing(link: Array) -> float:
    """The usual seconds between arrivals."""
    return float(np.median(np.diff(link["time"])))


def slope(link: Array) -> float:
    """The usual seconds of delay gained in a second, whatever steps there are."""
    reach = max(1, min(len(link) // 8, 64))  # further apart is less noisy, and more often spans a step
    rise, run = (link[name][reach:] - link[name][:-reach] for name in ("delay", "time"))
    return float(np.median(rise / run))


def line_weights(times: Array, variances: Array, at: float) -> tuple[Array, Array]:
    """Weights that give the least-squares line's value at a time, and its slope, which one point leaves 0."""
    shares = 1 / variances / np.sum(1 / variances)
    since = times - at
    centred = since - shares @ since
    slopes = shares * centred / (shares @ centred**2) if len(times) > 1 else np.zeros(1)
    return shares - (shares @ since) * slopes, slopes
