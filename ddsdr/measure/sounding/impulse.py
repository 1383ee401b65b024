"""The impulse response h, for which the capture is the played samples convolved with h.

    h(t) = a·Σ_k H_k·exp(j2π·f_k·(t − τ)) / (samples in a period)

a and τ are the strongest path's gain and delay, and H is the frequency response relative to that path. No
window is applied, and h holds only the pilot's band. Sound has no carrier, so its response is real.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.model.fourier import harmonic_numbers, ramp, synthesize, turn
from ddsdr.receiver.config import ReceiverConfig


class ImpulseResponse(NamedTuple):
    """`taps` are samples at `rate`, from the one with the index `first`. Several channels are columns."""

    taps: Array
    first: int
    rate: float

    @property
    def start(self) -> float:
        """The first tap's delay in seconds."""
        return self.first / self.rate


def impulse_response(
    config: ReceiverConfig, response: Array, period: float, strongest: Array, delay: float, is_sound: bool
) -> ImpulseResponse:
    """Over one period, of which a quarter lies before the strongest path.

    Args:
        response: at the harmonics of this period, relative to that path.
        strongest: its row as measured.
        delay: where to put it on the time axis.
    """
    rate = config.sampling.bandwidth if config.undersampled else config.sample_rate
    first, count = math.floor((delay - period / 4) * rate), round(period * rate)
    gain = 10 ** (strongest["gain_db"][0] / 20) * np.exp(1j * strongest["phase_rad"][0])
    moved = response * turn((first / rate - delay) * harmonic_numbers(response.size) / period)
    taps = gain * synthesize(moved, period * rate, count) / (period * rate)
    if is_sound:
        centre = config.frequency_offset
        carrier = ramp(centre / rate, count) * turn(centre * (strongest["delay_s"][0] + first / rate - delay))
        # The receiver sees half of a designed pilot, which is complex, and has halved a real one already.
        taps = (2 if config.is_passband else 4) * (taps * carrier).real
    return ImpulseResponse(taps, first, rate)


def side_by_side(responses: Sequence[ImpulseResponse], period: float | None) -> ImpulseResponse:
    """The channels on one time axis. Delays that hold modulo a `period` are brought near the first one's."""
    rate, firsts = responses[0].rate, np.array([each.first for each in responses])
    if period is not None:
        firsts -= np.rint(np.rint((firsts - firsts[0]) / (period * rate)) * period * rate).astype(int)
    offsets = firsts - firsts.min()
    length = max(offset + each.taps.size for offset, each in zip(offsets, responses, strict=True))
    taps = np.zeros((length, len(responses)), responses[0].taps.dtype)
    for column, offset, each in zip(taps.T, offsets, responses, strict=True):
        column[offset : offset + each.taps.size] = each.taps
    return ImpulseResponse(taps, int(firsts.min()), rate)
