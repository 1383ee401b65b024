"""A channel's profile as CSV tables and as an archive of arrays."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np

from ddsdr.io.atomic import atomic_path
from ddsdr.io.results.mat import write_mat
from ddsdr.model.arrays import Array

_SPREAD = (
    "start_s",
    "end_s",
    "first_delay_s",
    "mean_delay_s",
    "mean_excess_delay_s",
    "rms_delay_spread_s",
    "still_delay_spread_s",
    "gain_db",
    "moving_share",
    "peak_db",
    "threshold_db",
    "noise_db",
)
_SAME_IN_ALL = ("frequency_hz",)


def table_rows(table: str, summary: Mapping[str, Any], arrays: Mapping[str, Array]) -> Array:
    """One profile's rows of the table `profile`, `response`, `paths` or `spread`."""
    columns: dict[str, Any]
    if table == "profile":
        columns = {name: arrays[name] for name in ("delay_s", "power_db", "range_m") if name in arrays}
    elif table == "response":
        known = np.isfinite(arrays["response"])
        response = arrays["response"][known]
        columns = {
            "frequency_hz": arrays["frequency_hz"][known],
            "gain_db": 20 * np.log10(np.abs(response)),
            "phase_rad": np.angle(response),
            "snr_db": 20 * np.log10(np.abs(response) / arrays["response_std"][known]),
        }
    elif table == "paths":
        paths = summary["paths"]
        columns = {"path": np.arange(len(paths))}
        columns |= {name: np.array([path[name] for path in paths], float) for name in paths[0]}
    else:
        columns = {name: np.array([summary[name]], float) for name in _SPREAD}
        columns["paths"] = np.array([len(summary["paths"])])
    count = len(next(iter(columns.values())))
    columns = {"time_s": np.full(count, summary["time_s"]), **columns}
    rows = np.empty(count, [(name, values.dtype) for name, values in columns.items()])
    for name, values in columns.items():
        rows[name] = values
    return rows


class ArrayArchive(ExitStack):
    """A .npz or .mat file. The intervals' arrays wait on the disk beside it, so that memory stays flat."""

    def __init__(self, path: Path, inputs: Iterable[Path]) -> None:
        super().__init__()
        self._path, self._inputs = path, tuple(inputs)
        self._spools: dict[str, tuple[IO[bytes], Array]] = {}

    def add_interval(self, time: float, arrays: Mapping[str, Array]) -> None:
        for name, values in {"time_s": np.array(time), **arrays}.items():
            if name in _SAME_IN_ALL:
                continue
            if name not in self._spools:
                spool = tempfile.TemporaryFile(dir=self._path.parent)  # noqa: SIM115
                self._spools[name] = self.enter_context(spool), values
            self._spools[name][0].write(values.tobytes())

    def write(self, arrays: Mapping[str, Array]) -> None:
        stored: dict[str, Any] = dict(arrays)
        for name, (spool, first) in self._spools.items():
            spool.flush()
            shape = (spool.tell() // first.nbytes, *first.shape)
            stored[f"interval_{name}"] = np.memmap(spool, first.dtype, "r", shape=shape)
        with atomic_path(self._path, self._inputs) as temporary, temporary.open("wb") as file:
            if self._path.suffix.lower() == ".mat":
                write_mat(file, stored)
            else:
                np.savez(file, **stored)
