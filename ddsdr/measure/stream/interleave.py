"""Several pilots' rows as one table, in the order in which their windows begin."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ddsdr.measure.ranging import with_columns
from ddsdr.model.arrays import Array

_MOST_WAITING = 2**19  # rows; past this, memory counts for more than order


class Interleaver:
    """Holds rows back until every pilot has come as far. A lone pilot's rows pass as they are.

    Attributes:
        template: no rows, with the table's columns. A pilot that lacks one, such as range, has NaN there.
    """

    def __init__(self, templates: Sequence[Array]) -> None:
        self._alone = len(templates) == 1
        widest = max(templates, key=lambda each: len(each.dtype.names or ())).dtype
        self.template = np.zeros(0, widest)
        if not self._alone:
            self.template = with_columns(self.template, {"pilot": np.zeros(0, "<u2")})
        self._reached = np.full(len(templates), np.iinfo(np.int64).min)
        self._rows, self._starts = [self.template], [np.zeros(0, np.int64)]

    def push(self, pilot: int, rows: Array) -> Array:
        """The rows that can be handed on, now that this pilot has these."""
        if self._alone:
            return rows
        wide, names = np.empty(len(rows), self.template.dtype), rows.dtype.names or ()
        for name in wide.dtype.names or ():
            wide[name] = pilot if name == "pilot" else rows[name] if name in names else np.nan
        # The paths of one window stay together.
        starts = np.where(rows["path"] == 0, rows["sample"], self._reached[pilot])
        self._rows.append(wide)
        self._starts.append(np.maximum.accumulate(np.maximum(starts, self._reached[pilot])))
        was_last = self._reached[pilot] == self._reached.min()
        self._reached[pilot] = self._starts[-1].max(initial=self._reached[pilot])
        if sum(map(len, self._rows)) > _MOST_WAITING:
            return self.finish()
        return self._before(self._reached.min()) if was_last else self.template

    def finish(self) -> Array:
        return self._before(np.iinfo(np.int64).max)

    def _before(self, sample: int) -> Array:
        rows, starts = np.concatenate(self._rows), np.concatenate(self._starts)
        if not len(rows):
            return rows
        ready = starts < sample
        self._rows, self._starts = [rows[~ready]], [starts[~ready]]
        return np.asarray(rows[ready][np.lexsort((rows["pilot"][ready], starts[ready]))])
