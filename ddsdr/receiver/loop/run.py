"""Python's side of the compiled loop, which allocates nothing itself."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver.front.buffer import Block
from ddsdr.receiver.loop import correlate, follow, windows
from ddsdr.receiver.loop.lock_detector import DROWNED
from ddsdr.receiver.loop.state import MEASUREMENT, PARTS, SLICE, LoopConfig, LoopState, Work
from ddsdr.receiver.rows import join


def run_loop(loop: LoopConfig, state: LoopState, block: Block) -> Array:
    """The table of (slice, path) up to the loop's end, or to a loss of lock. `state` moves on with it."""
    periods = min(loop.stop - int(state.status["period"][0]), math.ceil(block.samples.size / loop.period) + 2)
    slices = np.zeros((max(periods, 0) // loop.slice_periods + 2, len(state.paths)), SLICE)
    slices["noise_share"] = slices["misfit"] = 1.0
    work = Work.for_paths(len(state.paths))
    return slices[: follow.follow(loop, work, state, block.samples, block.first, slices)]


def best_frequency(loop: LoopConfig, state: LoopState, block: Block, shifts: Array) -> float:
    """The best of these changes to the strongest path's frequency, over a window and any data bits in it."""
    work, paths = Work.for_paths(len(state.paths)), np.zeros(len(state.paths), SLICE)
    return follow.scan_frequencies(loop, work, state, block.samples, block.first, paths, shifts)


def without_paths(loop: LoopConfig, slices: Array, block: Block, out: Array | None = None) -> Array:
    """The samples less the paths and DC that were fitted in the usable slices: in `out`, or in a copy."""
    out = block.samples.copy() if out is None else out
    work = Work.for_paths(slices.shape[1])
    correlate.subtract(loop, work, slices, block.samples, block.first, out, np.zeros(0, complex), np.zeros(0))
    return out


def binned_residual(
    loop: LoopConfig, slices: Array, block: Block, bins: int
) -> tuple[Array, Array, float, int]:
    """That residual, in bins over the strongest path's period: sums, weights, its energy and its samples."""
    sums, weights = np.zeros(bins, complex), np.zeros(bins)
    work, nowhere = Work.for_paths(slices.shape[1]), np.zeros(0, np.complex64)
    energy, count = correlate.subtract(loop, work, slices, block.samples, block.first, nowhere, sums, weights)
    return sums, weights, energy, count


def to_cancel(loop: LoopConfig, slices: Array, end: int | None) -> Array:
    """The slices to subtract for another pilot's sake: also drowned ones, and the part-periods at the ends.

    `end` is the capture's, if it has come.
    """
    present = slices.copy()
    present["used"][slices["log_likelihood_ratio"][:, 0] == DROWNED] = 1
    if not len(present):
        return present
    ends = present[[0, -1]]
    ends["end"][0], ends["start"][1] = present["start"][0], present["end"][-1]
    ends["start"][0], ends["end"][1] = loop.low, end or 0
    ends["periods"], ends["signs"] = 1, 0
    wanted = np.array([ends["period"][0, 0] == loop.origin, True]) & (ends["end"] > ends["start"])[:, 0]
    return stacked([present, ends[wanted]])


class Windows:
    """Takes in slices, and gives a measurement (window, path) for each window that they complete.

    Args:
        prior_std: of a window's delay about the track, in samples.
    """

    def __init__(self, paths: int, prior_std: float) -> None:
        self._parts = np.zeros((0, paths), SLICE)
        self._done = 0  # parts that are kept only as a neighbour
        self._prior_std = prior_std

    def push(self, loop: LoopConfig, slices: Array, ending: bool) -> Array:
        known = len(self._parts)
        parts = stacked([self._parts, slices], copy=loop.window_periods > PARTS)
        if loop.window_periods > PARTS:
            parts = parts[: windows.merge(loop, parts, known)]
        most = int(parts["periods"][:, 0].sum()) // loop.window_periods + 1
        out = np.zeros((most, parts.shape[1]), MEASUREMENT)
        points = np.empty((3, PARTS + 2))
        count, left = windows.measure(loop, parts, self._done, ending, self._prior_std, points, out)
        self._done = min(left, 1)
        self._parts = parts[left - self._done :].copy()
        return out[:count]


def stacked(parts: Sequence[Array], copy: bool = False) -> Array:
    """Tables of (slice, path), one after the other."""
    joined = join(parts, parts[0].dtype).reshape(-1, parts[0].shape[1])
    shared = copy and any(np.may_share_memory(joined, part) for part in parts)
    return joined.view(np.uint8).copy().view(joined.dtype) if shared else joined
