"""The delay-Doppler map."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ddsdr.model.arrays import Array
from ddsdr.model.fourier import turn
from ddsdr.model.pilot import Pilot
from ddsdr.receiver.cancellers.chain import Front
from ddsdr.receiver.config import ReceiverConfig, configure
from ddsdr.receiver.detection.detector import Detector
from ddsdr.receiver.detection.detectors import AnyDetector, periods_in
from ddsdr.receiver.history import History
from ddsdr.receiver.probabilities import llr
from ddsdr.receiver.samples import checked_samples, require_signal

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ddsdr.receiver.options import ReceiverOptions

_MOST_ROWS, _MOST_COLUMNS = 2048, 8192
_DC_EN0 = llr(3e-7)  # that noise passes for DC


@dataclass(frozen=True, eq=False)
class DelayDopplerMap:
    """`power[doppler, delay]`, linear, where a block's mean level is 1; axes in seconds and hertz."""

    delays: Array
    dopplers: Array
    power: Array

    def __repr__(self) -> str:
        return f"<DelayDopplerMap: power at {self.dopplers.size:,} dopplers × {self.delays.size:,} delays>"


def delay_doppler_map(
    samples: ArrayLike, pilot: Pilot, sample_rate: float, **options: Unpack[ReceiverOptions]
) -> DelayDopplerMap:
    """Correlate all of `samples` with the pilot over the whole period and ±max_doppler.

    All periods are summed in phase, or in groups of `coherent_periods`.
    A map over 2,048 × 8,192 cells is reduced to that, keeping the highest of each group.

    Args:
        samples: one channel's.
        pilot: what was sent.
        sample_rate: of the samples, in hertz.
        options: as for `Receiver`.

    Returns:
        An object with the axes `delays` in seconds and `dopplers` in hertz, and `power[doppler, delay]`,
        which is linear, with the samples' mean level as 1.

    Example:
        >>> pilot = ddsdr.m_sequence(6, chip_rate=1e6)
        >>> iq = ddsdr.simulate(pilot, delay=3.2e-6, doppler=150, snr_db=20, periods=200, sample_rate=4e6)
        >>> surface = ddsdr.delay_doppler_map(iq, pilot, 4e6, max_doppler=1e3)
        >>> row, column = np.unravel_index(surface.power.argmax(), surface.power.shape)
        >>> print(f"{surface.delays[column]:.0e} s, {abs(surface.dopplers[row] - 150) < 40}")
        3e-06 s, True
    """
    config, values = configure(pilot, sample_rate, options), checked_samples(samples, 0)
    require_signal(config, values.size, bool(values.any()), config.coherent_periods or 1)
    received = Front([History(config)], 0, cancels_tones=False).push(values, last=True)
    periods = periods_in(config, received.size, received.size)
    coherent = config.coherent_periods or periods
    if config.remove_dc is None and not _shows_dc(config, received):
        config = replace(config, remove_dc=False)
    return map_of(Detector(config, coherent, periods // coherent, config.span.searched), received)


def _shows_dc(config: ReceiverConfig, samples: Array) -> bool:
    if config.dc_frequency is None:
        return False
    line = np.vdot(turn(config.dc_frequency / config.sampling.rate * np.arange(samples.size)), samples)
    return bool(abs(line) ** 2 > _DC_EN0 * np.vdot(samples, samples).real)


def map_of(detector: AnyDetector, samples: Array, start: float = 0.0) -> DelayDopplerMap:
    """`start` is the time of the first sample, so that delays count from the capture's."""
    delays, dopplers, chunks = detector.power_map(samples, start)
    down, across = -(-dopplers.size // _MOST_ROWS), -(-delays.size // _MOST_COLUMNS)
    power = np.zeros((dopplers[::down].size, delays[::across].size), np.float32)
    for first, chunk in chunks:
        rows = chunk if across == 1 else np.maximum.reduceat(chunk, np.arange(0, delays.size, across), axis=1)
        for index, row in enumerate(rows, first):
            np.maximum(power[index // down], row, out=power[index // down])
    return DelayDopplerMap(delays[::across], dopplers[::down], power)
