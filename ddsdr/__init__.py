"""Measure delay and Doppler with a software-defined radio.

The names in ``__all__`` are the public API; the subpackages are internal.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

if TYPE_CHECKING:
    from ddsdr._api import *  # noqa: F403


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `ddsdr --help` does not wait for NumPy and SciPy.
    if name == "__all__" or not name.startswith("_"):
        api = importlib.import_module("ddsdr._api")
        if name == "__all__" or name in api.__all__:
            return getattr(api, name)
    raise AttributeError(f"module 'ddsdr' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__getattr__("__all__"))
