"""Notices samples that look like another datatype than the declared one, or are clipped."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ddsdr.io.samples.datatypes import Datatype, parse_datatype

_CANDIDATES = [
    parse_datatype(name) for name in ("cf32_le", "ci16_le", "ci8", "cu8", "cf64_le", "ci16_be", "cf32_be")
]
PROBE_BYTES = 2**16
_LEAST_BYTES = 1024
_MARGIN = 0.45  # bits a byte by which another datatype must win
_CLIPPED_SHARE = 1e-3
_CREST = 0.005  # of the range; a sine overdriven by a third of this has more values at the rail than in it
_CONTEXT = 9  # values in a row that noise never repeats
_SAME_VALUE = 1e-6  # of the range: more than rounding moves a computed tone from cycle to cycle
_LEAST_CODE = 12  # values in a row


def likelier_datatype(raw: np.ndarray, declared: Datatype | None) -> str | None:
    """The name of a datatype that explains these bytes clearly better ("" if none fits), else None.

    Under the right datatype a signal is compact: small integers, or floats of like exponents.
    Under a wrong one it fills the range. So compare the bits that each reading needs per byte.
    """
    raw = raw[: min(len(raw), PROBE_BYTES) // 48 * 48]  # whole samples of every type
    if len(raw) < _LEAST_BYTES:
        return None
    rivals = [rival for rival in _CANDIDATES if _plausible(rival.unpack(raw))]
    if declared is None:
        return _cheapest(raw, rivals, 8 - _MARGIN, is_complex=True)
    numbers = declared.unpack(raw)
    if declared.kind == "f":
        if _wild_floats(numbers):
            return _cheapest(raw, rivals, 8, declared.is_complex) or ""
        rivals = [rival for rival in rivals if rival.kind == "f"]
    if declared.is_complex and any(np.all(part == part[0]) for part in (numbers[::2], numbers[1::2])):
        return None  # a real waveform: with Q empty, it would pass for a wider type
    return _cheapest(raw, rivals, _bits_per_byte(numbers, declared) - _MARGIN, declared.is_complex)


def _cheapest(raw: np.ndarray, rivals: list[Datatype], to_beat: float, is_complex: bool) -> str | None:
    costs = {rival: _bits_per_byte(rival.unpack(raw), rival) for rival in rivals}
    best = min(costs, key=costs.__getitem__, default=None)
    return replace(best, is_complex=is_complex).name if best and costs[best] < to_beat else None


def _wild_floats(values: np.ndarray) -> bool:
    """Whether they are both huge and tiny, as no signal is at any scale."""
    with np.errstate(invalid="ignore"):
        size = np.abs(values[values != 0])
        huge, tiny = np.count_nonzero(~(size < np.float64(1e20))), np.count_nonzero(size < np.float64(1e-20))
    return bool(min(huge, tiny) > 0.01 * len(values))


def _plausible(values: np.ndarray) -> bool:
    if values.itemsize == 1:
        return True
    if values.dtype.kind == "i":
        # A true low byte is random, or is the whole value. 8-bit I beside a faint Q is neither.
        random_low_byte = _entropy(values & 255) > 7.7 - _idle_bits(values)
        return random_low_byte or bool(np.mean((values >= -128) & (values < 128)) > 0.9)
    if not np.isfinite(values).all() or _wild_floats(values):
        return False
    return bool(1e-9 < np.abs(values).max() < 1e9 and len(np.unique(values)) > 16)


def _entropy(symbols: np.ndarray) -> float:
    shares = np.unique(symbols, return_counts=True)[1] / len(symbols)
    return -float(shares @ np.log2(shares))


def _idle_bits(words: np.ndarray) -> int:
    """The low bits that a narrower converter leaves at zero."""
    used = int(np.bitwise_or.reduce(words))
    return max((used & -used).bit_length() - 1, 0)


def _bits_per_byte(numbers: np.ndarray, datatype: Datatype) -> float:
    words = numbers.view(f"u{numbers.itemsize}")
    idle = _idle_bits(words)
    if datatype.kind == "f":
        mantissa = int(np.finfo(numbers.dtype).nmant)
        bits = max(mantissa - idle, 0) + _entropy(words >> words.dtype.type(mantissa))
    else:
        gaussian_width = math.sqrt(2 * math.pi * math.e) * float(numbers.std()) / 2**idle
        bits = min(math.log2(1 + gaussian_width), datatype.bits - idle)
    return 8 * bits / datatype.bits


def clipped_share(numbers: np.ndarray) -> float:
    """The share of values that pile up at the extremes, or 0 if they do not.

    The extremes are the data's own, so a 12-bit converter in 16-bit words, or in floats, shows too.
    """
    low, high = numbers.min(), numbers.max()
    at_rail = (numbers == low) | (numbers == high)
    count = np.count_nonzero(at_rail)
    if count < max(_CLIPPED_SHARE * len(numbers), 16) or not np.isfinite([low, high]).all():
        return 0.0
    first = max(min(int(at_rail.argmax()), len(numbers) - 2**14), 0)
    values = numbers[first : first + 2**14].astype(float)
    levels, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(levels) <= 16:
        return 0.0  # a code, or a converter of a few bits, lives at its extremes
    sides = [(levels - levels[0], slice(None)), (levels[-1] - levels[::-1], slice(None, None, -1))]
    piled = [(depths, order) for depths, order in sides if _piles_up(depths, counts[order])]
    if not piled:
        return 0.0
    # A clean tone or code sits on a few exact levels, which stand out among the many of a chirp beside it.
    telling = ~(_repeats(values) | _in_a_code(places, counts))
    counts = np.bincount(places[telling], minlength=len(levels))
    return count / len(numbers) if any(_piles_up(depths, counts[order]) for depths, order in piled) else 0.0


def _repeats(values: np.ndarray) -> np.ndarray:
    """Which values have come before with the same neighbours. A flat top does not count as repeating."""
    steps = np.rint((values - values.min()) / (_SAME_VALUE * np.ptp(values))).astype(np.int32)
    contexts = np.ascontiguousarray(sliding_window_view(np.pad(steps, _CONTEXT // 2, "reflect"), _CONTEXT))
    repeats = np.ptp(contexts, axis=1) > 0
    repeats[np.unique(contexts.view(f"V{contexts[0].nbytes}"), return_index=True)[1]] = False
    return np.asarray(repeats)


def _in_a_code(places: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Which values lie in a long run that switches among the two extremes and one level of rest.

    `places` is the index of each value's level, and `counts` is how often each level occurs.
    """
    keyed = np.isin(places, [0, 1 + int(counts[1:-1].argmax()), len(counts) - 1])
    runs = np.cumsum(~keyed)
    switches = keyed[1:] & keyed[:-1] & (places[1:] != places[:-1])
    lengths, switch_counts = np.bincount(runs, keyed), np.bincount(runs, np.r_[False, switches])
    return np.asarray(keyed & ((lengths >= _LEAST_CODE) & (switch_counts > 2))[runs])


def _piles_up(depths: np.ndarray, counts: np.ndarray) -> bool:
    """Whether the first level is a rail, and not the top of a clean waveform.

    A periodic waveform returns to its peak often, but no more often than to the levels below. A tone or a
    chirp lingers at its peak, and longer still in the crest just under it.
    """
    in_crest = counts[1:][depths[1:] <= _CREST * depths[-1]].sum()
    return bool(counts[0] > max(4 * counts[1:5].max(initial=1), in_crest))
