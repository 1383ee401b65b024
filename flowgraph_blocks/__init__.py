"""GNU Radio blocks over ddsdr. GNU Radio is imported only when a block is first used."""

from __future__ import annotations

import importlib
from typing import Any

_MODULES = {
    "BandlimitDecimate": "bandlimit_decimate",
    "DelayDopplerChannel": "delay_doppler_channel",
    "DelayDopplerEstimator": "delay_doppler_estimator",
    "EstimatesFileSink": "estimates_file_sink",
    "PilotSource": "pilot_source",
    "PreambleTagger": "preamble_tagger",
    "RangeDopplerMap": "range_doppler_map",
    "rows_from_message": "messages",
}

__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'flowgraph_blocks' has no attribute {name!r}")
    try:
        importlib.import_module("gnuradio.gr")
    except ImportError as error:
        raise ImportError(
            f"{name} needs GNU Radio, which this Python cannot import ({error}); run 'ddsdr gnuradio doctor'"
        ) from None
    return getattr(importlib.import_module(f"flowgraph_blocks.{_MODULES[name]}"), name)
