"""The chips of a code, from a text file as people type, print or export them."""

from __future__ import annotations

import cmath
import re
from pathlib import Path

import numpy as np

from ddsdr.errors import InputError, warn
from ddsdr.io.text import read_text
from ddsdr.limits import MAX_HARMONICS
from ddsdr.model.arrays import Array

_SUFFIXES = (".txt", ".csv", ".tsv")
_MAX_BYTES = 2**26
_HEAD_BYTES = 1024
_ONLY_NUMBERS = re.compile(rb"[-+0-9.,;e\s]*[01][-+0-9.,;e\s]*")
_COMMENT = re.compile(r"(?:#(?!N/A|[A-Z/0]+[!?])|%|//).*")  # and not a spreadsheet's error, such as #REF!
_ASSIGNMENT = re.compile(r"^\s*[A-Za-z_]\w*\s*=\s*(?:(?:np\.)?array)?(?=\s*(?:[\[({]|$|[-+01]))")
_SPACED_COMPLEX = re.compile(r"(?<=[\d.])\s*([+-])\s*(?=[\d.]+(?:e[+-]?\d+)?[ij])", re.I)
_NUMBER = re.compile(r"[-+0-9.eij]+", re.I)
# Not a missing number's name, nor a lone l or O typed for 1 or 0.
_WORD = re.compile(r"(?!(?:nan|inf|infinity|na|null|none)$)(?:[^\W\d_]{2}|[a-kmnp-z]\d?$)", re.I)
_MINUS_SIGNS = str.maketrans("−–‐‑", "----")
_PUNCTUATION = str.maketrans("[](){}\"'|", " " * 9)
_I_AND_Q = (["i", "q"], ["re", "im"], ["real", "imag"])
_SIZE_TOLERANCE = 0.02  # complex chips may be rounded to two decimals
_FORMS = "write chips as 0 and 1, as +1 and -1, or as complex numbers such as 1-1j"

Row = tuple[int, list[str]]  # the number of a line, and its cells


def holds_chips(path: Path, datatype: str | None) -> bool:
    """Whether the name says text, or no datatype is given and the file starts with nothing but numbers."""
    if not path.is_file():
        return False
    if path.suffix.lower() in _SUFFIXES:
        return True
    try:
        with path.open("rb") as stream:
            return datatype is None and bool(_ONLY_NUMBERS.fullmatch(stream.read(_HEAD_BYTES)))
    except OSError:
        return False  # the reader of recordings names the cause


def read_chips(path: Path) -> Array:
    """One period's chips. Bit 0 is +1 and bit 1 is -1; if any chip has a sign, 0 is a silent one."""
    text = read_text(path, max_bytes=_MAX_BYTES)
    try:
        header, rows = _header_and_rows(text)
        return _chips(header, _without_index(rows), path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _header_and_rows(text: str) -> tuple[list[str], list[Row]]:
    header: list[str] = []
    rows: list[Row] = []
    for number, line in enumerate(text.translate(_MINUS_SIGNS).split("\n"), 1):
        cells = _cells(_ASSIGNMENT.sub("", _COMMENT.sub("", line)))
        if cells and not rows and _is_title(cells, is_first=not header):
            header = [cell.lower() for cell in cells]
        elif cells:
            rows.append((number, cells))
    if not rows:
        raise InputError(f"there are no chips in it; {_FORMS}")
    return header, rows


def _cells(line: str) -> list[str]:
    line = _SPACED_COMPLEX.sub(r"\1", line.translate(_PUNCTUATION)).strip().removesuffix("...")
    line = line.strip(",; \t")
    if re.search(r";|(?<![,\s])\s+(?![,\s])", line):  # if these part the cells, a comma is a decimal one
        line = re.sub(r"(?<![^;\s])([-+]?\d),(\d+)(?![^;\s])", r"\1.\2", line)
    return re.split(r"\s*[,;]\s*|\s+", line) if line else []


def _is_title(cells: list[str], is_first: bool) -> bool:
    """It starts with a word. A row of chips with a slip of the finger must not pass for one."""
    if not _WORD.match(cells[0]) or re.search("[01]{4}", " ".join(cells)):
        return False
    chips = [cell for cell in cells if re.fullmatch(r"[-+]?[01]+(?:\.\d*)?", cell)]
    return len(chips) <= is_first  # a file's title may hold a number, as "PRN 1" does


def _without_index(rows: list[Row]) -> list[Row]:
    """A table's first column may count its rows."""
    if len(rows) < 3 or any(len(cells) < 2 for _, cells in rows):
        return rows
    try:
        is_index = (np.diff([float(cells[0]) for _, cells in rows]) == 1).all()
    except ValueError:
        return rows
    return [(number, cells[1:]) for number, cells in rows] if is_index else rows


def _chips(header: list[str], rows: list[Row], path: Path) -> Array:
    if header[-2:] in _I_AND_Q or header[:-3:-1] in _I_AND_Q:
        pairs = np.array([_pair(cells, number) for number, cells in rows])
        return _checked(pairs @ ([1, 1j] if header[-2:] in _I_AND_Q else [1j, 1]))
    widths = {len(cells) for _, cells in rows}
    if widths == {2} and len(rows) > 1:
        raise InputError(
            "it has two columns; if they are I and Q, put the line 'I,Q' above them, and otherwise keep "
            "one chip on each line, with a point for decimals"
        )
    if all(re.fullmatch("[-+]+", cell) for _, cells in rows for cell in cells):
        rows = [(number, [re.sub("[-+]", r"\g<0>1", cell) for cell in cells]) for number, cells in rows]
    chips = np.array([chip for number, cells in rows for cell in cells for chip in _values(cell, number)])
    if len(widths) == 1 and len(rows) > 1 and (width := widths.pop()) > 1:
        warn(
            f"{path} is read line after line as one code of {len(chips):,} chips; if its {len(rows):,} lines "
            f"or {width:,} columns are separate codes, keep only one"
        )
    is_signed = any(cell.startswith(("+", "-")) for _, cells in rows for cell in cells)
    is_bits = not is_signed and bool(np.isin(chips, (0, 1)).all())
    return _checked(1 - 2 * chips if is_bits else chips)


def _values(cell: str, line: int) -> list[complex]:
    """One number, or a run of bits or of +1 and -1 with nothing between them."""
    if re.fullmatch(r"[01]+", cell):
        return [int(bit) for bit in cell]
    if re.fullmatch(r"(?:[-+]1)+", cell):
        return [1 if sign == "+" else -1 for sign in cell.replace("1", "")]
    return [_number(cell, line)]


def _pair(cells: list[str], line: int) -> list[complex]:
    if len(cells) != 2:
        raise InputError(f"line {line} must hold I and Q, as the header says, and nothing else")
    return [_number(cell, line) for cell in cells]


def _number(cell: str, line: int) -> complex:
    try:
        if _NUMBER.fullmatch(cell) and cmath.isfinite(value := complex(cell.lower().replace("i", "j"))):
            return value
    except ValueError:
        pass
    raise InputError(f"line {line}: {repr(cell[:20]) if cell else 'an empty cell'} is not a chip; {_FORMS}")


def _checked(chips: Array) -> Array:
    if not 2 <= len(chips) < MAX_HARMONICS // 2:
        raise InputError(f"it holds {len(chips):,} chips, and a code has 2 to {MAX_HARMONICS // 2 - 1:,}")
    if (chips == chips[0]).all():
        raise InputError(f"all its chips are the same; {_FORMS}")
    sizes = np.abs(chips[chips != 0])
    if np.ptp(sizes) > _SIZE_TOLERANCE * sizes.max():
        raise InputError(
            f"its values range from {sizes.min():g} to {sizes.max():g} in size, so they are not chips; "
            f"{_FORMS}, or save the samples of a waveform as .npy or .mat"
        )
    return chips
