"""A link made here by direct sums, and the receiver's pieces set on it with the truth as their start."""

import numpy as np
from signals import noise

import ddsdr
from ddsdr.receiver.channel.pull_in import pull_in
from ddsdr.receiver.config import configure
from ddsdr.receiver.front.buffer import Block
from ddsdr.receiver.loop.hypothesis import Hypothesis, PathState
from ddsdr.receiver.loop.replica import Replica

COUNT, BAND = 101, 1e6
PERIOD, DELAY, DOPPLER = COUNT / BAND, 13.37e-6, 217.0
PILOT = ddsdr.Pilot(np.exp(2j * np.pi * np.random.default_rng(11).random(COUNT)) / COUNT**0.5, PERIOD, BAND)
RMS_BANDWIDTH = PILOT.frequencies.std()


def response(taps):
    """Of (cells after the strongest path, gain), at the pilot's harmonics."""
    return sum(gain * np.exp(-2j * np.pi * PILOT.frequencies * cells / BAND) for cells, gain in taps)


def link(periods, taps=((0, 1),), power=0.01, seed=0, rate=BAND, doppler=DOPPLER, lines=None):
    """`power` is the noise's, and `lines` replace the pilot's harmonics."""
    times = np.arange(round(periods * PERIOD * rate)) / rate
    lines = PILOT.coefficients * response(taps) if lines is None else lines
    distinct = times[:COUNT] if rate == BAND else times
    clean = np.resize(np.exp(2j * np.pi * np.outer(distinct - DELAY, PILOT.frequencies)) @ lines, times.size)
    rotated = clean * np.exp(2j * np.pi * doppler * times + 0.7j)
    return (rotated + noise(np.random.default_rng(seed), times.size, power)).astype(np.complex64)


def hypothesis(power=0.01, rate=BAND, **options):
    config = configure(PILOT, rate, {"remove_dc": False, **options})
    path = PathState(0.0, DELAY * rate, 1e-3, 0.0, 1e-12, DOPPLER / rate, 1e-12, 1.0)
    return Hypothesis(config, Replica(config.form(DOPPLER)), (path,), power, None)


def dwell(samples, power=0.01, rate=BAND, **options):
    return pull_in(hypothesis(power, rate, **options), Block(samples, 0))
