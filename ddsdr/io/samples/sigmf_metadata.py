"""SigMF metadata as tools and people write it, tidied into the form that the standard gives."""

from __future__ import annotations

import calendar
import difflib
import json
import math
import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from ddsdr.errors import InputError, warn
from ddsdr.io.samples.byte_sources import ByteSource
from ddsdr.io.samples.dataset import Capture
from ddsdr.units import parse_quantity

EXTENSION_NAME = "ddsdr"
MAX_METADATA_BYTES = 2**28

# Misspelling one of these would change the samples or their timing without a word.
_DECISIVE = {
    "top": "global captures collection",
    "global": "datatype sample_rate num_channels trailing_bytes offset dataset sha512",
    "captures": "sample_start header_bytes frequency global_index datetime",
    "collection": "streams",
}
_OTHERS = {
    "top": "annotations",
    "global": "author collection data_doi description extensions geolocation hw license meta_doi "
    "metadata_only recorder version datetime date",
    "captures": "geolocation sample_rate sample_count",
    "collection": "author collection_doi description extensions license version",
}
_COUNTS = ("num_channels", "trailing_bytes", "offset", "sample_start", "header_bytes", "global_index")
_DATETIME = re.compile(
    r"(\d{4})-(\d\d)-(\d\d)[T ](\d\d):(\d\d):(\d\d)(?:[.,](\d+))? ?(?:Z|UTC|([+-]\d\d):?(\d\d)?)?", re.I
)


def read_metadata(source: ByteSource) -> dict[str, Any]:
    """A recording's or a collection's metadata, with standard keys and with numbers as numbers."""
    name = source.name
    document = _tidy(_read_json(source), "top", name)
    if "collection" in document and "global" not in document:
        return {"collection": _tidy(document["collection"], "collection", name)}
    if "global" not in document:
        raise InputError(f'{name} is not SigMF metadata: it has no "global" section')
    captures = document.get("captures") or []
    return {
        **document,
        "global": _tidy(document["global"], "global", name),
        "captures": [
            _tidy(capture, "captures", name)
            for capture in (captures if isinstance(captures, list) else [captures])
        ],
        "annotations": document.get("annotations") or [],
    }


def captures_of(metadata: dict[str, Any], name: str) -> tuple[Capture, ...]:
    """The captures in order, counted from the dataset's first sample."""
    entries = metadata["captures"]
    if len(entries) > 1 and any("core:sample_start" not in entry for entry in entries[1:]):
        raise InputError(f"{name}: a capture has no core:sample_start, so its place is unknown")
    entries = sorted(entries, key=lambda entry: entry.get("core:sample_start", 0)) or [{}]
    offset = metadata["global"].get("core:offset", 0)
    if entries[0].get("core:sample_start", 0) < offset:
        offset = 0  # many writers count from the dataset's start whatever the offset
    times = [_nanoseconds(entry.get("core:datetime")) for entry in entries]
    unread = [
        e["core:datetime"] for e, t in zip(entries, times, strict=True) if t is None and "core:datetime" in e
    ]
    if unread and len(entries) > 1:
        warn(
            f"{name}: core:datetime {unread[0]!r:.40} is not a time such as 2024-05-01T12:00:00.25Z, "
            "so a time jump between captures cannot be seen"
        )
    captures = [
        Capture(
            start=entry.get("core:sample_start", offset) - offset,
            header_bytes=entry.get("core:header_bytes", 0),
            carrier=entry.get("core:frequency"),
            global_index=entry.get("core:global_index"),
            time_ns=time,
            time_digits=_fraction_digits(str(entry.get("core:datetime"))),
        )
        for entry, time in zip(entries, times, strict=True)
    ]
    # The offset places a file among the parts of a split recording.
    place = metadata["global"].get("core:offset")
    if place and all(capture.global_index is None for capture in captures):
        captures[0] = captures[0]._replace(global_index=place + captures[0].start)
    return tuple(captures)


def declared_extensions(declared: object) -> list[Mapping[str, Any]]:
    """The entries of core:extensions, each with a `name` in lower case."""
    if isinstance(declared, Mapping):  # the form before SigMF 1.0: a version, or "optional"
        declared = [
            {"name": name, "version": version, "optional": version == "optional"}
            for name, version in declared.items()
        ]
    entries = [each for each in declared if isinstance(each, Mapping)] if isinstance(declared, list) else []
    return [{**entry, "name": str(entry.get("name")).strip().lower()} for entry in entries]


def warn_of_required_extensions(metadata: dict[str, Any], name: str) -> None:
    for entry in declared_extensions(metadata["global"].get("core:extensions")):
        if (
            str(entry.get("optional")).strip().lower() in ("false", "0", "no")
            and entry["name"] != EXTENSION_NAME
        ):
            warn(
                f"{name} needs the SigMF extension {entry['name']!r:.40}, which ddsdr does not know; "
                "if it changes what the samples mean, the results are wrong"
            )


def sample_rate_of(metadata: dict[str, Any], name: str) -> float | None:
    """The one sample rate, which early SigMF kept in each capture."""
    sections = [metadata["global"], *metadata["captures"]]
    rates = sorted({section["core:sample_rate"] for section in sections if "core:sample_rate" in section})
    if len(rates) > 1:
        raise InputError(
            f"{name} gives several values of core:sample_rate ({rates[0]:g} and {rates[-1]:g}); "
            "split it into recordings of one rate"
        )
    return rates[0] if rates and rates[0] != 0 else None  # some tools write 0 for "unknown"


def _read_json(source: ByteSource) -> Any:
    name = source.name
    if source.size is None or source.size > MAX_METADATA_BYTES:
        raise InputError(f"{name}: SigMF metadata must be a file of at most {MAX_METADATA_BYTES >> 20} MiB")
    with source.open() as stream:
        raw = stream.read()
    encoding = json.detect_encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        # Only free text can hold such bytes, and that is no reason to withhold the samples.
        text = raw.decode(encoding, errors="replace")
        line = raw.count(b"\n", 0, error.start) + 1
        warn(f"{name}, line {line}: some text is not UTF-8 and cannot be shown; save the file as UTF-8")
    text = text.strip("\ufeff\x00\x1a")
    if not text.strip():
        raise InputError(f"{name} is empty; it should hold SigMF metadata")

    def without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        members: dict[str, Any] = {}
        for key, value in pairs:
            if key in members and members[key] != value:
                raise InputError(f"{name} gives {key!r:.60} twice, with different values; keep one")
            members[key] = value
        return members

    try:
        return json.loads(text, object_pairs_hook=without_conflicts, strict=False)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        near = text[max(error.pos - 20, 0) : error.pos + 20]
        raise InputError(
            f"{name} is not valid JSON at line {error.lineno}, column {error.colno}, near "
            f"{' '.join(near.split())!r}: {error.msg}. JSON takes straight double quotes, "
            "and no comments or trailing commas"
        ) from None
    except (RecursionError, ValueError):
        raise InputError(
            f"{name} is not SigMF metadata: it nests too deep or holds an endless number"
        ) from None


def _tidy(section: Any, scope: str, name: str) -> dict[str, Any]:
    if not isinstance(section, dict):
        what = "the file" if scope == "top" else f'"{scope}"'
        raise InputError(f"{name}: {what} must hold an object in braces, not {section!r:.40}")
    decisive = _DECISIVE[scope].split()
    known = {word.replace("_", ""): word for word in decisive + _OTHERS[scope].split()}
    prefix = "" if scope == "top" else "core:"
    tidy: dict[str, Any] = {}
    strangers = {}
    for key, value in section.items():
        namespace, _, word = re.sub(r"[\s_-]", "", key.lower()).rpartition(":")
        if namespace in ("", "core") and word in known:
            key = prefix + known[word]
            if value is None or (isinstance(value, str) and not value.strip()):
                continue
            value = _value(known[word], value, f"{name}: {key}")
            if tidy.get(key, value) != value:
                raise InputError(f"{name} gives {key} twice, with different values; keep one")
        elif namespace in ("", "core"):
            strangers[key] = word
        elif namespace == EXTENSION_NAME:
            key = key.strip().lower()
        tidy[key] = value
    for key, word in strangers.items():
        for close in difflib.get_close_matches(word[:40], known, n=1, cutoff=0.8):
            if known[close] in decisive and prefix + known[close] not in tidy:
                raise InputError(f"{name}: unknown key {key!r:.60}; did you mean {prefix + known[close]!r}?")
    return tidy


def _value(word: str, value: Any, label: str) -> Any:
    if word in _COUNTS:
        number = value if type(value) is int else _number(value, "", label)
        if not 0 <= number < 2**64 or number != int(number):
            raise InputError(f"{label} must be a whole number, 0 or more, not {value!r:.40}")
        return int(number)
    if word in ("sample_rate", "frequency"):
        number = _number(value, "Hz", label)
        if word == "sample_rate" and number < 0:
            raise InputError(f"{label} must be greater than zero, not {number:g}")
        return number
    if word in ("datatype", "dataset", "sha512"):
        if not isinstance(value, str):
            raise InputError(f"{label} must be text, not {value!r:.40}")
        return value.strip()
    if word == "metadata_only":
        return str(value).strip().lower() in ("true", "1", "yes")
    return value


def _number(value: Any, unit: str, label: str) -> float:
    if isinstance(value, str):
        return parse_quantity(value, unit, label)
    if type(value) not in (int, float) or not abs(value) < 1e30 or math.isnan(value):
        raise InputError(f"{label} must be a finite number, not {value!r:.40}")
    return float(value)


def _fraction_digits(stamp: str) -> int:
    match = _DATETIME.fullmatch(stamp.strip())
    return min(len(match[7] or ""), 9) if match else 0


def _nanoseconds(stamp: Any) -> int | None:
    """Since 1970, as an integer: a float would round to a quarter of a microsecond."""
    match = _DATETIME.fullmatch(stamp.strip()) if isinstance(stamp, str) else None
    if not match:
        return None
    year, month, day, hour, minute, second = (int(part) for part in match.groups()[:6])
    fraction, zone_hours, zone_minutes = match.groups()[6:]
    try:
        seconds = calendar.timegm(datetime(year, month, day, hour, minute).timetuple()) + second
    except ValueError:
        return None
    if zone_hours:
        seconds -= int(zone_hours) * 3600 + int(zone_hours[0] + (zone_minutes or "0")) * 60
    return seconds * 10**9 + int((fraction or "").ljust(9, "0")[:9])
