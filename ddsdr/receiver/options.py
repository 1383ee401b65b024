"""The receiver's keyword options, which the command, Python and the GNU Radio block share."""

from __future__ import annotations

from collections.abc import Mapping
from difflib import get_close_matches
from functools import cache
from typing import Any, Literal, TypedDict, get_type_hints

from ddsdr.errors import InputError, require_flag


class ReceiverOptions(TypedDict, total=False):
    """Each means what the flag of its name does. One that is left out, or None, takes the pilot's value.

    Keys:
        bandwidth: two-sided width B of the ideal filter, in hertz.
        receiver_rate: fs in hertz after decimation, or "full".
        delay_std: στ in seconds, or "unknown". When following, the prior is about the track.
            `acquire` takes only one that is given, about zero.
        doppler_std: σν in hertz.
        max_doppler: every path lies within ± this many hertz. With 0, no Doppler search is made.
        carrier: the pilot's radio frequency in hertz. The default search covers ±50 ppm of it.
        coherent_periods: periods in one window, which gives one row.
        interval: the same in seconds, rounded to whole periods.
        frequency_offset: where the pilot sits in the samples, in hertz.
        invert_spectrum: mirror the spectrum about that frequency.
        remove_dc: fit DC away in each window; by default only where there is some.
        pfa: the probability that a whole search finds a pilot in noise.
        paths: the most paths to estimate jointly.
        first_path: path 0 is the earliest arrival, not the strongest.
        remove_clutter: take away what stands still, then measure what moves.
        pilot_period: the pilot is one pulse, sent every so many seconds.
        bursts: the pilot is a preamble, sent at any times. Each arrival gives a row, whose delay is its
            time; `pfa` then holds for each second.
        verbose: log each search, lock, refusal and loss to standard error.
    """

    bandwidth: float | None
    receiver_rate: float | Literal["full"] | None
    delay_std: float | Literal["unknown"] | None
    doppler_std: float | None
    max_doppler: float | None
    carrier: float | None
    coherent_periods: int | None
    interval: float | None
    frequency_offset: float
    invert_spectrum: bool
    remove_dc: bool | None
    pfa: float
    paths: int
    first_path: bool
    remove_clutter: bool
    pilot_period: float | None
    bursts: bool
    verbose: bool


def given_options(options: Mapping[str, object], allowed: type = ReceiverOptions) -> dict[str, Any]:
    """The options that are not None. Each must be a key of `allowed`, and each flag True or False."""
    known = allowed.__annotations__
    for name in options.keys() - known.keys():
        nearest = get_close_matches(name, known, 1, cutoff=0.7)
        cure = f"did you mean {nearest[0]!r}?" if nearest else "open_recording takes those of a file"
        raise InputError(f"there is no option {name!r} here; {cure}")
    given = {name: value for name, value in options.items() if value is not None}
    return given | {name: require_flag(name, given[name]) for name in _flags(allowed) if name in given}


@cache
def _flags(allowed: type) -> list[str]:
    return [name for name, kind in get_type_hints(allowed).items() if kind in (bool, bool | None)]
