"""Two-way ranging: the solver's model for two nodes that each hear both.

    y_ab + y_ba − y_aa − y_bb = 2·d − p_a − p_b,

where p is the path from a node's transmitter to its own receiver. Both signals are taken as they reach the
first node at one moment, and d is the distance at that moment, whichever node moves.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.model.site import Node
from ddsdr.network.averaging import Average
from ddsdr.network.epochs import Table
from ddsdr.network.medium import SITE_SIGMAS
from ddsdr.network.solver import one_unknown


def _model(table: Table, first: Node, second: Node) -> tuple[Array, Array]:
    """Which links cross the distance, and the lengths of the others."""
    paths = {first.name: first.self_path, second.name: second.self_path}
    crosses = np.array([link.recorder != link.sender for link in table.links])
    return crosses.astype(float), np.array([paths[link.sender] for link in table.links]) * ~crosses


def distance_rows(table: Table, first: Node, second: Node) -> dict[str, Array]:
    crosses, known = _model(table, first, second)
    ranges, rates = table.rows()
    distance, distance_std = one_unknown(ranges, crosses, known)
    speed, speed_std = one_unknown(rates, crosses)
    return {
        "distance_m": distance,
        "distance_std_m": distance_std,
        "speed_mps": speed,
        "speed_std_mps": speed_std,
    }


def mean_distance(table: Table, middle: Average, first: Node, second: Node) -> dict[str, Any]:
    crosses, known = _model(table, first, second)
    distance, std = map(float, one_unknown(middle.ranges, crosses, known))
    by_slope, by_doppler = (
        tuple(map(float, one_unknown(each, crosses))) for each in (middle.slopes, middle.rates)
    )
    speed, speed_std = by_doppler if math.isnan(by_slope[1]) or by_doppler[1] < by_slope[1] else by_slope
    apart = abs(by_slope[0] - by_doppler[0])
    if apart > SITE_SIGMAS * math.hypot(by_slope[1], by_doppler[1]):
        speed_std = math.hypot(speed_std, apart)
    tie_std = float(np.linalg.norm((crosses - 0.5) @ middle.ranges.shared[:, :-1]))
    return {
        "time_s": middle.time,
        "distance_m": distance,
        "distance_std_m": std,
        "speed_mps": speed,
        "speed_std_mps": speed_std,
        "tie_std_m": tie_std,
        "start_s": middle.span[0],
        "end_s": middle.span[1],
    }
