"""The experiments' results as CSV and as aligned text."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

from ddsdr.io.atomic import atomic_path
from ddsdr.model.arrays import Array


def write_csv(path: Path, rows: Array, inputs: Sequence[Path] = ()) -> None:
    """Write a structured array with a header, and every digit."""
    with atomic_path(path, inputs) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(rows.dtype.names or ())
        writer.writerows(rows.tolist())


def aligned(lines: Iterable[Sequence[str]], labels: int = 0) -> str:
    """Rows of cells as columns: the first `labels` to the left, the rest to the right."""
    cells = list(lines)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if index < labels else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in cells
    )
