"""Tracking against the channel estimate, where one path explains little of what arrives.

Through a loudspeaker or a reverberant room, the correlation peak is not the one that an ideal path has, and
the loop's discriminator steers by the wrong slope. The synchronous average of the periods has the right
shape, so it becomes the replica. Aligning the periods and averaging them are done in turn, as in adaptive
template matching (Woody, 1967). Drift and Doppler are then those of the whole channel. The delay stays that
of its strongest path, with that one's bias.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import fft

from ddsdr.receiver import empirical
from ddsdr.receiver.acquisition.lock import Lock
from ddsdr.receiver.channel.analysis import ChannelAnalysis
from ddsdr.receiver.channel.dwell import Dwell
from ddsdr.receiver.channel.estimate import ChannelEstimate
from ddsdr.receiver.channel.path_model import fit_paths
from ddsdr.receiver.channel.pull_in import pull_in

_TEMPLATE_NOISE = 0.1  # of the misfit: an average with more noise in it than this is no better replica
_RIDGE = 0.05  # of the strongest harmonic's power, in the deconvolution


def with_measured_replica(lock: Lock) -> Lock:
    """The lock itself, unless the channel is so dense that its estimate is the better replica."""
    hypothesis, analysis, dwell = lock.hypothesis, lock.analysis, lock.dwell
    estimate = dwell.estimate
    is_alone = len(hypothesis.paths) == 1 and hypothesis.config.sampling.bandwidth <= hypothesis.rate * 1.001
    if not is_alone or dwell.residual_power * estimate.count < empirical.REVERBERANT_SHARE * estimate.energy:
        return lock
    is_clear = estimate.noise.rank * estimate.noise.power < _TEMPLATE_NOISE * analysis.tracked.misfit
    starts = []
    if is_clear and analysis.share < empirical.REVERBERANT_SHARE and _is_reverberation(estimate):
        starts.append(dwell)
    # The ideal path may have aligned the periods so badly that their average shows nothing.
    if dwell.loop.slice_periods == 1 < len(dwell.usable) and _is_reverberation(
        (first := _first_period(dwell)).estimate
    ):
        starts.append(_aligned_by(first) or dwell)
    tries = [each for each in map(_aligned_by, starts) if each and each.periods >= dwell.periods]
    best = min(tries, key=lambda each: each.residual_power, default=None)
    if best is None or best.residual_power > (1 - empirical.REVERBERANT_SHARE) * dwell.residual_power:
        return lock
    best = Lock.on(best).dwell  # the drift may now show that a pulse lies on another PRF
    return Lock.on(_aligned_by(best) or best, lock.sidelobe)


def has_outlived_its_replica(analysis: ChannelAnalysis) -> bool:
    """Whether the channel has changed so much that one ideal path fits it better again."""
    estimate = analysis.tracked.estimate
    return estimate.replica.measured is not None and estimate.residual_energy > analysis.tracked.residual


def _is_reverberation(estimate: ChannelEstimate) -> bool:
    """Whether what repeats compresses to delays near the strongest path's, as no other signal would."""
    power = np.abs(estimate.pilot) ** 2
    response = estimate.sums * estimate.pilot.conj() / (power + _RIDGE * power.max())
    profile, delays = np.abs(fft.ifft(response)) ** 2, fft.fftfreq(estimate.size)
    is_near = (delays > -empirical.REVERBERATION / 4) & (delays < empirical.REVERBERATION)
    return bool(profile[is_near].sum() > empirical.SHARE_WITH_ECHOES * profile.sum())


def _first_period(dwell: Dwell) -> Dwell:
    """Its first whole slice, with nothing known yet of the drift."""
    hypothesis, usable = dwell.hypothesis, dwell.usable
    lengths = usable["end"][:, 0] - usable["start"][:, 0]
    first = usable[np.argmax(lengths > 0.99 * lengths.max()) :][:1]
    path = hypothesis.strongest._replace(
        time=float(first["centre"][0, 0]),
        delay=float(first["trial_delay"][0, 0]),
        drift=0.0,
        drift_variance=hypothesis.config.span.drift_std**2,
        frequency=float(first["frequency"][0, 0]),
        frequency_variance=(0.25 / hypothesis.period) ** 2,
        doppler_rate=0.0,
        scatter=0.0,
    )
    return replace(dwell, hypothesis=replace(hypothesis, paths=(path,)), slices=first)


def _aligned_by(dwell: Dwell) -> Dwell | None:
    """The whole block, fitted with this dwell's average as seen from its strongest path."""
    hypothesis, estimate = dwell.hypothesis, dwell.estimate
    strongest = fit_paths(estimate, np.zeros((1, 1)), estimate.replica.roll_off)
    delay, gain, path = float(strongest.delays[0]), complex(strongest.gains[0]), hypothesis.strongest
    replica = replace(estimate.replica, measured=estimate.relative_to(delay, gain).harmonics)
    path = path._replace(delay=path.delay + delay * hypothesis.rate, power=path.power * abs(gain) ** 2)
    return pull_in(replace(hypothesis, replica=replica, paths=(path,)), dwell.block)
