"""One posterior over the ambiguous peaks of a pilot, which fit the samples almost alike.

A chirp's peaks lie along a ridge, 1/T0 apart in Doppler, and so do a pulse train's PRF ambiguities. For the
peak at the Doppler shift ν,

    p(ν | samples, drift) ∝ p(samples | ν) · p(drift | ν) · p(ν).

Motion and a crystal's error stretch the carrier and the envelope alike, so the delay drifts by −ν/carrier.
That resolves the ambiguity, as the range rate does in a pulse-Doppler radar (Richards, Fundamentals of Radar
Signal Processing). A tuner that is off its frequency shifts the carrier alone, and p(drift | ν) allows for
it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ddsdr.model.arrays import Array
from ddsdr.receiver import empirical
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.doppler_span import CRYSTAL_ERROR
from ddsdr.receiver.probabilities import DECISIVE_LLR, LIKELY_SIGMAS


@dataclass(frozen=True, eq=False)
class Posterior:
    """Over some peaks, from the logarithms of their probabilities up to a constant."""

    log_weights: Array

    @property
    def best(self) -> int:
        return int(np.argmax(self.log_weights))

    @property
    def margin(self) -> float:
        """The log-odds of the best peak against the next."""
        if self.log_weights.size < 2:
            return math.inf
        second, first = np.partition(self.log_weights, -2)[-2:]
        return float(first - second)

    @property
    def is_ambiguous(self) -> bool:
        return self.margin < DECISIVE_LLR

    def mean(self, values: Array) -> float:
        """The expectation of a quantity that has these values at the peaks."""
        return float(special.softmax(self.log_weights) @ values)


def doppler_log_prior(config: ReceiverConfig, dopplers: Array, drift: float, drift_std: float) -> Array:
    """ln(p(drift | ν)·p(ν)) up to a constant, for peaks at these Doppler shifts in hertz."""
    return np.asarray(_by_span(config, dopplers) + _by_drift(config, dopplers, drift, drift_std))


def _by_span(config: ReceiverConfig, dopplers: Array) -> Array:
    """A peak outside the span is unlikely. Were it impossible, its alias inside would win unchallenged."""
    span = config.span.possible + 0.1 / config.waveform.period
    outside = np.maximum(np.abs(dopplers) / span, 1.0)
    return np.where(outside > 1, math.log(empirical.OUTSIDE_SPAN) - 2 * np.log(outside), 0.0)


def _by_drift(config: ReceiverConfig, dopplers: Array, drift: float, drift_std: float) -> Array:
    carrier, spacing = config.carrier, 1 / config.waveform.period
    mistuning = max(CRYSTAL_ERROR * carrier, min(empirical.MISTUNING_HZ, carrier)) if carrier else 0.0
    anywhere = math.log(empirical.MISTUNED / (2 * max(config.span.possible, mistuning, spacing)))
    if not carrier:
        # Only a drift of zero says something then: one clock, and no motion.
        if abs(drift) < LIKELY_SIGMAS * drift_std < 0.1 * config.span.drift_std:
            return np.logaddexp(_log_gaussian(dopplers, spacing / 8), anywhere)
        return np.zeros(dopplers.shape)
    implied = -drift * carrier
    std = math.hypot(drift_std * carrier, empirical.CARRIER_ERROR * implied, 1e-3 * spacing)
    if config.is_passband:
        return _log_gaussian(dopplers - implied, std)
    tuner_step = min(empirical.TUNER_STEP_HZ, empirical.TUNER_STEP_SHARE * carrier)
    exact = math.log(1 - empirical.COARSE_TUNER) + _log_gaussian(dopplers - implied, std)
    coarse = math.log(empirical.COARSE_TUNER) + _log_gaussian(dopplers - implied, math.hypot(std, tuner_step))
    return np.logaddexp(np.logaddexp(exact, coarse), anywhere)


def _log_gaussian(errors: Array, std: float) -> Array:
    return np.asarray(-0.5 * (errors / std) ** 2 - math.log(std * math.sqrt(2 * math.pi)))
