"""Samples that are NaN or infinite, as recorders write for those that they lost."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ddsdr.errors import InputError, warn
from ddsdr.model.arrays import Array, all_finite

_ENDLESS_PATIENCE = 2**24  # bad samples, before a stream of unknown length is given up


def finite_runs(channels: Sequence[Array]) -> list[tuple[int, int]]:
    """(start, stop) of each run of samples that are finite in every channel."""
    if all(np.isfinite(np.ascontiguousarray(each).view(each.real.dtype)).all() for each in channels):
        return [(0, len(channels[0]))]
    if len(channels[0]) and all(map(all_finite, channels)):
        return [(0, len(channels[0]))]
    finite = np.logical_and.reduce([np.isfinite(each) for each in channels])
    edges = np.flatnonzero(np.diff(finite, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


class NanRuns:
    """Finds the usable runs in one stream of `length` samples, if that is known, and tells of the rest."""

    def __init__(self, first_sample: int, length: int | None, least_run: int) -> None:
        self._first, self._length, self._least_run = first_sample, length, least_run
        self._seen = self._left_out = 0

    def usable(self, channels: Sequence[Array]) -> list[tuple[int, int]]:
        """The runs in the next samples, without those between NaNs that are too short for an estimate."""
        count, runs = len(channels[0]), finite_runs(channels)
        if runs != [(0, count)] and not self._left_out:
            first_bad = self._first + self._seen + (runs[0][1] if runs and runs[0][0] == 0 else 0)
            warn(f"sample {first_bad:,} is NaN or infinite; each run of such samples is taken as a gap")
        runs = [run for run in runs if run[1] - run[0] >= self._least_run or run[0] == 0 or run[1] == count]
        self._seen += count
        self._left_out += count - sum(stop - start for start, stop in runs)
        return runs

    def require_mostly_finite(self, *, at_end: bool) -> None:
        whole = self._seen if at_end else self._length or max(self._seen, 2 * _ENDLESS_PATIENCE)
        if self._left_out > whole / 2:
            raise InputError(
                f"{math.floor(100 * self._left_out / self._seen)}% of the {self._seen:,} samples read "
                "are NaN or infinite, or lie close between such samples; check --datatype, or pick a good "
                "part with --start and --duration"
            )

    def tell_total(self) -> None:
        if self._left_out:
            warn(f"{self._left_out:,} of {self._seen:,} samples were left out as NaN or infinite")
