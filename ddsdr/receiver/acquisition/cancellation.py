"""Acquisition of several pilots by successive interference cancellation.

The strongest is found and subtracted first, so that its cross-correlation hides no weaker one. This is the
cure for the near-far problem (Verdú, Multiuser Detection).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver import empirical
from ddsdr.receiver.acquisition.acquirer import Attempt
from ddsdr.receiver.acquisition.lock import best_guess
from ddsdr.receiver.front.buffer import Block


def acquire_each(
    searches: Sequence[Callable[[Block], Attempt]], block: Block
) -> tuple[list[Attempt], list[int]]:
    """Each pilot's search with the other strong ones subtracted; and the strong ones, strongest first."""
    attempts: dict[int, Attempt] = {}
    cancelled: dict[int, Array] = {}
    residual = block.samples
    while weak := [index for index in range(len(searches)) if index not in cancelled]:
        attempts |= {index: searches[index](Block(residual, block.first)) for index in weak}
        snrs = {index: lock.hypothesis.snr for index in weak if (lock := best_guess(attempts[index].outcome))}
        if len(searches) == 1 or max(snrs.values(), default=0.0) < empirical.CANCELLED_SNR:
            break
        strongest = max(snrs, key=snrs.__getitem__)
        cancelled[strongest] = _fitted(attempts[strongest], residual)
        residual = residual - cancelled[strongest]
    # A fit takes a little of the other pilots with it, so each is made again without them.
    for index in cancelled if len(cancelled) > 1 else []:
        own = residual + cancelled[index]
        attempts[index] = searches[index](Block(own, block.first))
        residual = own - _fitted(attempts[index], own)
    return [attempts[index] for index in range(len(searches))], list(cancelled)


def _fitted(attempt: Attempt, samples: Array) -> Array:
    """The pilot as the attempt found it in these samples."""
    fitted = np.zeros_like(samples)
    if (lock := best_guess(attempt.outcome)) is not None:
        residual = lock.dwell.residual().samples
        fitted[: residual.size] = samples[: residual.size] - residual
    return fitted
