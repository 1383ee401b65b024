"""How many periods a search can sum in phase.

A sample clock offset δ moves the delay by δ·M·T0 in M periods. Past about a resolution cell, 1/B, that range
walk smears the peak (Richards, Fundamentals of Radar Signal Processing). Data bits and the size of the search
limit the sum as well.
"""

from __future__ import annotations

import math

import numpy as np

from ddsdr.receiver.config import ReceiverConfig

_MOST_PERIODS = 64
_MOST_PULSES = 4
_USUAL_SECONDS = 0.01001  # half a GPS data bit
_USUAL_CELLS = 20480  # in a sum of so many cells, 25 ppm walks half of one
_MOST_SAMPLES = 2**19
_MOST_GRID_CELLS = 2**26
_SMEARING_CELLS = 2.0


def usual_periods(config: ReceiverConfig) -> int:
    """The periods that a first search sums."""
    sampling = config.sampling
    if config.waveform.is_pulsed:
        return most_periods(config)
    by_walk = _USUAL_CELLS / (sampling.period * min(sampling.bandwidth, config.pilot.bandwidth))
    by_size = _MOST_SAMPLES / sampling.samples_per_period
    return max(1, int(min(_MOST_PERIODS, by_walk, _USUAL_SECONDS / sampling.period, by_size)))


def most_periods(config: ReceiverConfig) -> int:
    """The most periods that a search sums in phase; or of pulses, in power."""
    if config.waveform.is_pulsed:
        walk = config.span.drift_std * config.pilot.period * config.pilot.bandwidth
        return int(np.clip(1 / walk, 1, _MOST_PULSES))
    by_grid = _MOST_GRID_CELLS / max(grid_cells(config, 1, config.span.likely), 1)
    return max(1, int(min(_MOST_SAMPLES / config.sampling.samples_per_period, by_grid)))


def grid_cells(config: ReceiverConfig, periods: int, span: float) -> float:
    """About how many cells the grid of such a search has."""
    return 16 * periods * span * config.pilot.period**2 * config.pilot.bandwidth


def is_smeared(config: ReceiverConfig, periods: int, doppler: float) -> bool:
    """Whether the range walk that goes with this Doppler shift smears a search of so many periods."""
    walk = doppler / (config.carrier or math.inf) * periods * config.pilot.period * config.pilot.bandwidth
    return not config.waveform.is_pulsed and walk > _SMEARING_CELLS
