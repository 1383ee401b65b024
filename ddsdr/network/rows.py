"""The table of results over time."""

from __future__ import annotations

import numpy as np

from ddsdr.model.arrays import Array

DISTANCE = ("distance_m", "distance_std_m", "speed_mps", "speed_std_mps")
POSITION, POSITION_STD = ("x_m", "y_m", "z_m"), ("x_std_m", "y_std_m", "z_std_m")
LOCATION_ROW = np.dtype(
    [("time_s", "<f8"), ("node", "<i8"), ("other", "<i8")]
    + [(name, "<f8") for name in DISTANCE + POSITION + POSITION_STD]
)


def new_rows(times: Array, node: int, other: int, **columns: Array) -> Array:
    """Rows with NaN in the columns that are not given. A position's row has its own node as `other`."""
    rows = np.zeros(len(times), LOCATION_ROW)
    rows["time_s"], rows["node"], rows["other"] = times, node, other
    for name in DISTANCE + POSITION + POSITION_STD:
        rows[name] = columns.get(name, np.nan)
    return rows
