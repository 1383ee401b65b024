"""How the receiver's loops are compiled. Import their modules where they are used: numba is slow to load."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from ddsdr.errors import warn
from ddsdr.receiver import empirical, probabilities

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    # Nothing here allocates, and counting references to shared arrays would make threads wait on each other.
    "_nrt": False,
    # Otherwise freshly compiled and cached code round differently, and results depend on the worker.
    "forceinline": True,
}


def inner(function: Function) -> Function:
    """A function that only compiled code calls."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function))


def entry(function: Function) -> Function:
    """A function that Python calls. Its machine code is kept on disk."""
    # numba notices changes only in the function's own file, so the name of its cache stands for the others.
    function.__qualname__ += f"-{_digest(Path(function.__code__.co_filename).parent)}"
    try:
        return cast(Function, numba.njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS)(function))
    except RuntimeError:
        _warn_of_no_cache()
        return cast(Function, numba.njit(**_OPTIONS)(function))


@cache
def _digest(folder: Path) -> str:
    """Of all that is compiled into a folder's functions: its sources, and the thresholds that they name."""
    sources = b"".join(
        path.read_bytes() for path in (Path(__file__), *sorted(folder.glob("*.py"))) if path.is_file()
    )
    thresholds = vars(empirical) | vars(probabilities)
    named = [
        (name, value) for name, value in thresholds.items() if name.isupper() and name.encode() in sources
    ]
    return hashlib.sha256(sources + repr(sorted(named)).encode()).hexdigest()[:8]


@cache
def _warn_of_no_cache() -> None:
    warn(
        "there is no folder to keep compiled code in, so every run first compiles for some seconds; "
        "set NUMBA_CACHE_DIR to a folder that can be written"
    )


class _CompileNotice(event.Listener):
    """Says once that the receiver is being compiled. numba reports only what its cache does not hold."""

    def __init__(self) -> None:
        self._is_said = False

    def on_start(self, started: Any) -> None:
        if not self._is_said and started.data["dispatcher"].py_func.__module__.startswith("ddsdr."):
            self._is_said = True
            logging.getLogger("ddsdr").warning(
                "ddsdr: compiling the receiver, which takes some tens of seconds and is done only once"
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
