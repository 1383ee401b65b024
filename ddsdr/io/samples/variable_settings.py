"""The sample rate and the carrier that a MATLAB or HDF5 file keeps beside its samples."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

# Each matches a name in lower case without its underscores: words before, the quantity, words after, a unit.
_RATE = re.compile(
    r"(.*?)(?:fs(?:amp(?:le)?)?|^sr(?:ate)?|samp(?:le|ling)?(?:rate|freq(?:uency)?))(.*?)([kmg]?hz)?"
)
_CARRIER = re.compile(r"(.*?)(?:fc|inputcenter|(?:center|centre|carrier)freq(?:uency)?)(.*?)([kmg]?hz)?")
_STEP = "xdelta"  # seconds between samples, beside InputCenter, as Keysight's analyzers write them
_UNITS = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_LEAST_PLAIN_RATE = 1000.0  # a smaller number with no unit is more likely in kilohertz or megahertz


class Tuning(NamedTuple):
    sample_rate: float | None = None
    carrier: float | None = None
    doubt: str = ""  # why a rate that seems to be there is not taken


class _Setting(NamedTuple):
    name: str
    hertz: float
    has_unit: bool
    owner: str  # the rest of its name, such as the "tx" of fs_tx


def stated_tuning(settings: Mapping[str, float], variable: str) -> Tuning:
    """From the file's single numbers, by name, for the samples in `variable`. Nothing is guessed."""
    rates = _nearest(_RATE, _with_step_as_rate(settings), variable)
    if not rates:
        return Tuning()
    listed = ", ".join(f"{each.name} is {settings.get(each.name, each.hertz):.10g}" for each in rates[:4])
    rate = _agreed(rates, variable)
    if rate is None:
        return Tuning(doubt=f"{listed}, and which is theirs is not clear")
    if rate.hertz < _LEAST_PLAIN_RATE and not rate.has_unit:
        return Tuning(doubt=f"{listed}, which may not be in hertz")
    carrier = _agreed(_nearest(_CARRIER, settings, variable), variable)
    # A lower "fc" may be a filter's corner, a frequency within the samples, or in another unit.
    is_radio_frequency = carrier is not None and carrier.hertz > rate.hertz
    return Tuning(rate.hertz, carrier.hertz if carrier and is_radio_frequency else None)


def _with_step_as_rate(settings: Mapping[str, float]) -> dict[str, float]:
    steps = [value for name, value in settings.items() if name.lower() == _STEP and value > 0]
    # Twelve digits undo the rounding of 1/rate.
    return {**settings, "sample_rate_hz": float(f"{1 / steps[0]:.12g}")} if steps else dict(settings)


def _nearest(pattern: re.Pattern[str], settings: Mapping[str, float], variable: str) -> list[_Setting]:
    """Those of the variable itself, else of its own structure or group, and so on outwards."""
    place = _path(variable)
    found: dict[tuple[int, int], list[_Setting]] = {}
    for name, value in settings.items():
        *scope, own = _path(name)
        match = pattern.fullmatch(_plain(own))
        if match and 0 < value < math.inf and _are_whole_words(match, own):
            shared = next((n for n, (a, b) in enumerate(zip(scope, place, strict=False)) if a != b), None)
            is_around = shared is None
            nearness = (min(len(scope), len(place)) if shared is None else shared, is_around)
            setting = _Setting(name, value * _UNITS[match[3] or "hz"], bool(match[3]), match[1] + match[2])
            found.setdefault(nearness, []).append(setting)
    return found[max(found)] if found else []


def _agreed(candidates: list[_Setting], variable: str) -> _Setting | None:
    """The one value of those named after the variable, or else of all, if one has no other owner."""
    own = [each for each in candidates if each.owner == _plain(_path(variable)[-1])]
    chosen = own or (candidates if any(not each.owner for each in candidates) else [])
    return chosen[0] if len({each.hertz for each in chosen}) == 1 else None


def _are_whole_words(match: re.Match[str], name: str) -> bool:
    """So that the "fs" in "offset" is no rate."""
    edges, length = {0}, 0
    for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[0-9]+", name):
        length += len(word)
        edges.add(length)
    return {match.end(1), match.start(2)} <= edges


def _path(name: str) -> list[str]:
    return re.split(r"[./]", name)


def _plain(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())
