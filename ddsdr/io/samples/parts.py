"""A recording that its recorder split into several files, read as one."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from ddsdr.errors import InputError, warn
from ddsdr.io.samples.byte_sources import Piece, spliced
from ddsdr.io.samples.dataset import Capture, Dataset

_MEASURED_RATE_TOLERANCE = 2e-4  # a file with no stamps has only its header's whole number


def in_order(names: Sequence[str]) -> list[str]:
    """As given, except that a shell's order, which has part10 before part2, becomes that of the numbers."""

    def by_numbers(name: str) -> list[str | int]:
        stem = re.sub(r"\.[A-Za-z][\w-]*$", "", name)  # so that "take.wav" comes before "take-1.wav"
        return [int(word) if index % 2 else word for index, word in enumerate(_words(stem))]

    def by_letters_and_digits(name: str) -> str:
        return re.sub(r"[\W_]", "", name.casefold())  # most locales pass over punctuation

    is_shell_order = any(list(names) == sorted(names, key=key) for key in (str, by_letters_and_digits))
    is_padded = len(set(map(len, names))) == 1
    return sorted(names, key=by_numbers) if is_shell_order and not is_padded else list(names)


def joined(parts: Sequence[Dataset]) -> Dataset:
    """The parts one after another. Their stamps and carriers declare what lies between them."""
    first = parts[0]
    if len(parts) == 1 or first.datatype is None:
        return first
    pieces: list[Piece] = []
    captures: list[Capture] = []
    sample = 0
    for part in parts:
        _require_alike(first, part)
        if part is not parts[-1]:
            _require_whole_samples(part)
        source, own_captures = part.without_headers()
        pieces.append((source, 0, source.size or 0))
        captures += [each._replace(start=sample + each.start, header_bytes=0) for each in own_captures]
        sample += (source.size or 0) // first.frame_bytes
    _warn_if_a_number_is_missing([part.source.name for part in parts])
    measured = [(part.sample_rate or 0, part.source.size or 0) for part in parts if part.rate_is_measured]
    rate = first.sample_rate
    if measured:
        rate = sum(each * size for each, size in measured) / sum(size for _, size in measured)
    return replace(
        first,
        source=spliced(f"{first.source.name} and {len(parts) - 1:,} more", pieces),
        sample_rate=rate,
        rate_is_measured=bool(measured),
        captures=tuple(captures),
        trailing_bytes=0,
        sha512=None,
        paths=tuple(path for part in parts for path in part.paths),
    )


def _require_alike(first: Dataset, part: Dataset) -> None:
    if part.source.size is None:
        raise InputError(f"{part.source.name} is a pipe, and only files can be joined; save it first")
    tolerance = _MEASURED_RATE_TOLERANCE if first.rate_is_measured or part.rate_is_measured else 1e-12
    same_rate = math.isclose(first.sample_rate or 0, part.sample_rate or 0, rel_tol=tolerance)
    layouts = {(each.format, each.datatype, each.channels, each.scale) for each in (first, part)}
    if len(layouts) > 1 or not same_rate:
        raise InputError(
            f"{first.source.name} ({_layout(first)}) and {part.source.name} ({_layout(part)}) are not parts "
            "of one recording; join only files that are alike"
        )


def _layout(part: Dataset) -> str:
    facts = [
        part.format,
        part.datatype.name if part.datatype else "no datatype",
        f"{part.channels} channel{'s' * (part.channels != 1)}",
        f"{part.sample_rate:.10g} S/s" if part.sample_rate else "no sample rate",
    ]
    return ", ".join(facts)


def _require_whole_samples(part: Dataset) -> None:
    """The rest of a raw file's last sample may open the next file, or be lost. Nothing tells which."""
    if part.format == "raw" and ((part.source.size or 0) - part.captures[0].header_bytes) % part.frame_bytes:
        raise InputError(
            f"{part.source.name} ends in the middle of a sample; check --datatype, or if the next file goes "
            "on from there, pipe them in: cat FILES | ddsdr COMMAND - ..."
        )


def _warn_if_a_number_is_missing(names: list[str]) -> None:
    words = [_words(name) for name in names]
    if len({len(each) for each in words}) > 1:
        return
    varying = [column for column in zip(*words, strict=True) if len(set(column)) > 1]
    if len(varying) != 1 or not varying[0][0].isdecimal():
        return
    steps = [int(after) - int(before) for before, after in pairwise(varying[0])]
    is_counter = 1 in steps or steps == [2]  # and no time of day
    for (before, after), step in zip(pairwise(names), steps, strict=True):
        if is_counter and step != 1:
            warn(
                f"{after} is joined on after {before}, but is not the next in number; "
                "if a file is missing, later times and delays may be wrong"
            )
            return


def _words(name: str) -> list[str]:
    """Text and runs of digits by turns, text first."""
    return re.split(r"([0-9]+)", name)
