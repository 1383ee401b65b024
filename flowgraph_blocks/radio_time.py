"""A radio's `rx_time` tags, and the gaps that they reveal."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import pmt

RX_TIME, RX_RATE, RX_FREQ = (pmt.intern(key) for key in ("rx_time", "rx_rate", "rx_freq"))


class RadioTime(NamedTuple):
    """Whole seconds and a fraction, kept apart because one double cannot hold a date to a nanosecond."""

    seconds: int
    fraction: float

    @classmethod
    def from_pmt(cls, value: Any) -> RadioTime | None:
        """From UHD's (seconds, fraction) as a tuple or a pair, or from plain seconds; else None."""
        if pmt.is_tuple(value) and pmt.length(value) == 2:
            parts = [pmt.tuple_ref(value, 0), pmt.tuple_ref(value, 1)]
        else:
            parts = [pmt.car(value), pmt.cdr(value)] if pmt.is_pair(value) else [value]
        time = cls(0, 0.0)
        for part in parts:
            seconds = real_number(part)
            if seconds is None:
                return None
            time = time.plus(seconds)
        return time

    def to_pmt(self) -> Any:
        # A time before the radio's zero keeps its sign in the fraction, because the seconds are unsigned.
        seconds = max(0, self.seconds)
        fraction = self.fraction + (self.seconds - seconds)
        return pmt.make_tuple(pmt.from_uint64(seconds), pmt.from_double(fraction))

    def plus(self, seconds: float) -> RadioTime:
        whole = math.floor(seconds)
        carry, fraction = divmod(self.fraction + (seconds - whole), 1.0)
        return RadioTime(self.seconds + whole + int(carry), fraction)

    def since(self, earlier: RadioTime) -> float:
        return (self.seconds - earlier.seconds) + (self.fraction - earlier.fraction)


class RadioClock:
    """Finds the gaps in a stream from its `rx_time` tags."""

    def __init__(self, sample_rate: float) -> None:
        self._rate = sample_rate
        self._last: tuple[int, RadioTime] | None = None
        self.lost = 0  # samples, in all gaps so far

    def gap_before(self, offset: int, time: RadioTime) -> int | None:
        """None if the stream runs on through this tag; else the samples lost, or 0 if time ran backwards."""
        before, self._last = self._last, (offset, time)
        jump = 0 if before is None else round(time.since(before[1]) * self._rate) - (offset - before[0])
        self.lost += max(jump, 0)
        return max(jump, 0) if jump else None

    @property
    def origin(self) -> RadioTime | None:
        """The radio's time at the stream's first sample, counted back from the last tag."""
        return None if self._last is None else self._last[1].plus(-(self._last[0] + self.lost) / self._rate)


def real_number(value: Any) -> float | None:
    """The finite real number in a PMT, or None if it holds anything else."""
    if pmt.is_uint64(value):
        return float(pmt.to_uint64(value))
    if (pmt.is_integer(value) or pmt.is_real(value)) and math.isfinite(pmt.to_double(value)):
        return float(pmt.to_double(value))
    return None
