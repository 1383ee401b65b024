"""How the receiver's loops are compiled. Import their modules where they are used: numba is slow to load."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from ddsdr.errors import warn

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
    shared = [Path(__file__).with_name(f"{name}.py") for name in ("compiled", "empirical", "probabilities")]
    sources = [*shared, *sorted(folder.glob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources if path.is_file())).hexdigest()[:8]


@cache
def _warn_of_no_cache() -> None:
    warn(
        "there is no folder to keep compiled code in, so every run first compiles for some seconds; "
        "set NUMBA_CACHE_DIR to a folder that can be written"
    )
