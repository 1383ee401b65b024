"""Holds a track's slices until later ones confirm them, so that a weak signal's end leaves no false lock."""

from __future__ import annotations

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver.loop.hypothesis import stacked
from ddsdr.receiver.loop.state import SLICE

CONFIRMING_EVIDENCE = 9.0  # a slice is locked once the evidence has grown by this much from it


class Confirmation:
    """`debt` is evidence to be earned after the searched block, which ends at `searched_until`."""

    def __init__(self, paths: int, debt: float, searched_until: int) -> None:
        self._debt, self._searched_until = debt, searched_until
        self.held = np.zeros((0, paths), SLICE)
        self.confirmed = False

    def release(self, new: Array, ending: bool) -> Array:
        """The slices that are now certain. At the capture's end that is all, some of them unusable."""
        slices = stacked([self.held, new]) if len(self.held) else new
        evidence, needed = slices["log_likelihood_ratio"][:, 0].copy(), CONFIRMING_EVIDENCE
        if self._debt and not self.confirmed:
            searched = slices["start"][:, 0] < self._searched_until
            evidence[searched] = np.minimum(evidence[searched], 0.0)
            needed += self._debt
        after = np.cumsum(evidence)
        before = after - evidence
        ahead = np.maximum.accumulate(after[::-1])[::-1] - before
        certain = np.flatnonzero(ahead >= needed)
        count = int(certain[-1]) + 1 if certain.size else 0
        if count and not self.confirmed:
            # The pilot may have begun inside the searched block: lock from where evidence starts to grow.
            grown = np.r_[0.0, np.cumsum(slices["log_likelihood_ratio"][:, 0])]
            risen = int(np.argmax(grown - np.minimum.accumulate(grown) >= CONFIRMING_EVIDENCE))
            slices["used"][: np.argmin(grown[: risen + 1])] = 0
            self.confirmed = True
        if ending:
            # Nothing will confirm these, so they count only as long as each speaks for the pilot.
            steady = np.logical_and.accumulate(evidence[count:] > 0)
            slices["used"][count:][~(self.confirmed & steady)] = 0
            count = len(slices)
        self.held = slices[count:].copy()
        return slices[:count]
