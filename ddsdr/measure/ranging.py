"""Delay, Doppler and phase as range, speed and displacement."""

from __future__ import annotations

from collections.abc import Container

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver import ROW

# Each column, the one that it scales, and the factor's sign if it is divided by the carrier.
_SCALED = {
    "range_m": ("delay_s", 0),
    "range_std_m": ("delay_std_s", 0),
    "speed_mps": ("doppler_hz", -1),  # the range's rate of change, so positive when moving apart
    "speed_std_mps": ("doppler_std_hz", 1),
    "displacement_m": ("phase_cycles", -1),
}
RANGE_COLUMNS = tuple(_SCALED)
_ROW = ROW.names or ()
FIRST_ROW_COLUMNS = _ROW[: _ROW.index("sample") + 1]  # those of the first release
_FIRST_COLUMNS = (*FIRST_ROW_COLUMNS, "reference_delay_s", *RANGE_COLUMNS[:-1])


def range_factors(
    metres: float | None, carrier: float | None, known: Container[str]
) -> dict[str, tuple[str, float]]:
    """For each of `RANGE_COLUMNS` that can be had from the `known` ones: its source, and the factor.

    Args:
        metres: of range in a second of delay; None for no range at all.
    """
    if metres is None:
        return {}
    return {
        name: (source, sign * metres / carrier if sign and carrier else metres)
        for name, (source, sign) in _SCALED.items()
        if source in known and (carrier or not sign)
    }


def with_range(rows: Array, metres: float | None, carrier: float | None) -> Array:
    """The rows with range; with speed and displacement too if there is a carrier."""
    factors = range_factors(metres, carrier, rows.dtype.names or ())
    return with_columns(rows, {name: factor * rows[source] for name, (source, factor) in factors.items()})


def with_columns(rows: Array, added: dict[str, Array]) -> Array:
    """A wider copy. Columns keep the places that they had when each was released."""
    if not added:
        return rows
    columns = {name: rows[name] for name in rows.dtype.names or ()} | added
    names = [name for name in _FIRST_COLUMNS if name in columns]
    names += [name for name in columns if name not in names]
    wider = np.empty(len(rows), [(name, columns[name].dtype) for name in names])
    for name in names:
        wider[name] = columns[name]
    return wider
