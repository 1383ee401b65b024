"""The estimator's message: a dictionary with one vector for each field of the rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pmt

from ddsdr.errors import InputError
from ddsdr.model.arrays import Array
from ddsdr.receiver import ROW
from flowgraph_blocks.radio_time import RX_TIME, RadioTime


def message_from_rows(rows: Array, origin: RadioTime | None) -> Any:
    # Every field is a double: `pmt.to_python` cannot read 64-bit integer vectors, and 2⁵³ samples suffice.
    message = pmt.make_dict()
    for name in reversed(ROW.names or ()):
        values = pmt.init_f64vector(rows.size, rows[name].astype(float).tolist())
        message = pmt.dict_add(message, pmt.intern(name), values)
    return message if origin is None else pmt.dict_add(message, RX_TIME, origin.to_pmt())


def rows_from_message(message: Any) -> Array:
    """The rows in one of the estimator's messages, as the structured array that `ddsdr.estimate` gives."""
    columns = {}
    for name in ROW.names or ():
        values = pmt.dict_ref(message, pmt.intern(name), pmt.PMT_NIL) if pmt.is_dict(message) else pmt.PMT_NIL
        if not pmt.is_f64vector(values):
            raise InputError(f"the message has no {name}; take it from the estimator's 'estimates' port")
        columns[name] = pmt.f64vector_elements(values)
    rows = np.zeros(len(columns["time_s"]), ROW)
    for name, column in columns.items():
        rows[name] = column
    return rows
