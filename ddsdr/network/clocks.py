"""Each clock against the first recorder's: b_r of the solver's model, once the distances are known.

An offset holds the difference of the two receivers' own delays, which nothing here can tell from it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.network.averaging import average
from ddsdr.network.epochs import Table
from ddsdr.network.links import line_weights

_PPM = 1e6
UNKNOWN_CLOCK = dict.fromkeys(("time_s", "offset_s", "offset_std_s", "drift_ppm", "drift_std_ppm"))


@dataclass(frozen=True)
class Excess:
    """How much farther a sender is from the recorder than from the first one, in metres, at a time."""

    length: float
    std: float
    time: float = 0.0
    rate: float = 0.0
    rate_std: float = 0.0


def recorder_clock(table: Table, excess: Mapping[str, Excess]) -> dict[str, Any]:
    """From the mean over the table's senders, which each reach both of its recorders."""
    middle = average(table, table.indicators("sender"))
    if middle is None:
        return dict(UNKNOWN_CLOCK)
    used = np.isfinite(middle.ranges.values)
    other = used & (table.indicators("recorder")[:, 1] == 1)
    if np.count_nonzero(other) < len(excess):
        return dict(UNKNOWN_CLOCK)
    known = [excess[link.sender] for link, mine in zip(table.links, other, strict=True) if mine]
    count, scale = len(known), table.scales[other][0]
    length = np.mean([each.length + each.rate * (middle.time - each.time) for each in known])
    variance = middle.ranges.variances[used].sum() / count**2 + np.mean([each.std for each in known]) ** 2
    variance += (table.crystal_std * length) ** 2
    rate_variance = (
        middle.slopes.variances[used].sum() / count**2 + np.mean([each.rate_std for each in known]) ** 2
    )
    drift = (middle.slopes.values[other].mean() - np.mean([each.rate for each in known])) / scale
    return {
        "time_s": middle.time,
        "offset_s": float(table.origins[other][0] + (middle.ranges.values[other].mean() - length) / scale),
        "offset_std_s": float(
            np.sqrt(variance / scale**2 + middle.axis_std[used] @ middle.axis_std[used] / count)
        ),
        "drift_ppm": float(drift * _PPM),
        "drift_std_ppm": float(np.sqrt(rate_variance) / scale * _PPM) if np.isfinite(drift) else None,
    }


def sender_clock(link: Array, motion: float, *, bursts: bool) -> dict[str, Any]:
    """The drift of a node that only sends, as the first recorder hears it. With no capture, it has no offset.

    `motion` is how much of that drift, in s/s, may be the sender's own speed.
    """
    if bursts:
        values, variances = np.exp(-link["rate"]) - 1, link["rate_std"] ** 2
        shares = 1 / variances / np.sum(1 / variances)
        fitted, floor = np.full(len(link), shares @ values), shares @ link["rate_floor"]
    else:
        link = link[link["run"] == np.bincount(link["run"]).argmax()]
        values, variances = link["delay"][0] - link["delay"], link["std"] ** 2
        at_zero, shares = line_weights(link["time"], variances, 0.0)
        fitted, floor = at_zero @ values + (shares @ values) * link["time"], 0.0
    scatter = max(1.0, float(np.mean((values - fitted) ** 2 / variances)))
    std = np.sqrt(scatter * shares**2 @ variances + floor**2 + motion**2)
    drift = {"drift_ppm": float(shares @ values * _PPM), "drift_std_ppm": float(std * _PPM)}
    return UNKNOWN_CLOCK | {"time_s": float(link["time"].mean())} | drift
