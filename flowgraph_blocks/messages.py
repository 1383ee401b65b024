"""The estimator's message: a dictionary with one vector for each field of the rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pmt

from ddsdr.errors import InputError
from ddsdr.measure.ranging import FIRST_ROW_COLUMNS, RANGE_COLUMNS, with_columns
from ddsdr.model.arrays import Array
from ddsdr.receiver import ROW
from flowgraph_blocks.radio_time import RX_TIME, RadioTime


def message_from_rows(rows: Array, origin: RadioTime | None) -> Any:
    # Every field is a double: `pmt.to_python` cannot read 64-bit integer vectors, and 2⁵³ samples suffice.
    message = pmt.make_dict()
    for name in reversed(rows.dtype.names or ()):
        values = pmt.init_f64vector(rows.size, rows[name].astype(float).tolist())
        message = pmt.dict_add(message, pmt.intern(name), values)
    return message if origin is None else pmt.dict_add(message, RX_TIME, origin.to_pmt())


def rows_from_message(message: Any, *, with_range: bool = False) -> Array:
    """The rows in one of the estimator's messages.

    Args:
        message: from the port "estimates".
        with_range: add `range_m`, `speed_mps`, their errors and `displacement_m`.

    Returns:
        A structured array of dtype `ddsdr.ROW`, unless `with_range` widens it. An estimate that the message
        lacks, such as a speed without a carrier, is NaN.

    Example:
        >>> from gnuradio import blocks, gr
        >>> pilot = ddsdr.m_sequence(6, chip_rate=1e6)
        >>> iq = ddsdr.simulate(pilot, delay=3.2e-6, doppler=150, snr_db=20, periods=200, sample_rate=4e6)
        >>> top, source = gr.top_block(), blocks.vector_source_c(iq.tolist())
        >>> estimator = flowgraph_blocks.DelayDopplerEstimator(pilot, 4e6, interval=2e-3)
        >>> top.connect(source, estimator)
        >>> store = blocks.message_debug()
        >>> top.msg_connect(estimator, "estimates", store, "store")
        >>> top.run()
        >>> print(f"{flowgraph_blocks.rows_from_message(store.get_message(0))['delay_s'][0]:.2e} s")
        3.20e-06 s
    """
    columns = {}
    for name in (*(ROW.names or ()), *RANGE_COLUMNS):
        values = pmt.dict_ref(message, pmt.intern(name), pmt.PMT_NIL) if pmt.is_dict(message) else pmt.PMT_NIL
        if pmt.is_f64vector(values):
            columns[name] = pmt.f64vector_elements(values)
        elif name in FIRST_ROW_COLUMNS:
            raise InputError(f"the message has no {name}; take it from the estimator's 'estimates' port")
    rows = np.zeros(len(columns["time_s"]), ROW)
    if with_range:
        rows = with_columns(rows, dict.fromkeys(RANGE_COLUMNS, rows["time_s"]))
    for name in rows.dtype.names or ():
        rows[name] = columns.get(name, np.nan if rows.dtype[name].kind == "f" else 0)
    return rows
