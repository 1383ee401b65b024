"""The lock detector: one sequential test of pilot against noise.

A slice with the measured E/N0 = x, on a track that expects E/N0 = e, has the log-likelihood ratio

    LLR = ln I0(2·√(e·x)) − e,

that of a known amplitude with an unknown phase (Kay, Fundamentals of Statistical Signal Processing: Detection
Theory). Its running sum decides both ways. A slice is locked once the sum has risen by CONFIRM_LLR from it
(Wald's test). The track coasts once the sum has fallen by COAST_LLR from its peak, and is lost at LOSS_LLR
(Page's CUSUM test). The first half is compiled, and runs in the loop.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver import empirical
from ddsdr.receiver.compiled import inner
from ddsdr.receiver.loop.kalman import OUTLIER
from ddsdr.receiver.loop.state import SLICE, LoopConfig, LoopState
from ddsdr.receiver.probabilities import COAST_LLR, CONFIRM_LLR, LOSS_LLR, RETURN_LLR, llr
from ddsdr.receiver.rows import join

CONTRADICTED = -llr(0.05)  # the most that one slice counts against the pilot, since its model may be at fault
DROWNED = -0.05  # a slice that interference has spoilt says next to nothing
DELAY_GATE = 0.6  # in cells: how far from the prediction the delay may be found
_NOISE_SIGMAS = 6.0  # of a slice's residual power, whose distribution is skewed


@inner
def slice_llr(loop: LoopConfig, state: LoopState, strongest: Any, count: int) -> tuple[float, bool]:
    """The LLR of a slice of `count` samples, and whether its estimates may be used."""
    status, power = state.status[0], strongest.gain.real**2 + strongest.gain.imag**2
    if not (count and power > 1e-90):
        return CONTRADICTED, False
    density, usual_density = strongest.noise * loop.colour, status.noise * loop.colour
    energy = strongest.en0 * density
    # Undersampled, a slice's energy swings with the timing, so it is the gain that is expected to hold.
    expected = energy * state.paths[0].power / power
    least_amplitude = empirical.SUDDEN_FADE * math.sqrt(expected) - 2 * math.sqrt(max(usual_density, density))
    off = abs(strongest.delay - strongest.predicted_delay)
    has_left_gate = off > 0.99 * DELAY_GATE * loop.cell and off**2 * strongest.delay_weight > OUTLIER
    if math.sqrt(energy) < least_amplitude or has_left_gate:
        return CONTRADICTED, False

    added = (strongest.noise - status.noise) * count
    most_noise = status.noise * (empirical.RESIDUAL_JUMP + _NOISE_SIGMAS * math.sqrt(loop.colour / count))
    if strongest.noise > most_noise and added > empirical.HARMLESS_RESIDUAL * energy:
        # After dropped samples the pilot's own energy turns into residual. Interference only adds.
        if expected - energy > 0.5 * added:
            return CONTRADICTED, False
        if expected > empirical.CLEAR_SLICE_EN0 * density:
            status.noise += (strongest.noise - status.noise) / 4
        elif loop.gate < loop.period:  # pulses are too few to wait for the noise to fall
            return CONTRADICTED, False
        return DROWNED, False

    expected_en0 = min(max(expected / usual_density, empirical.LEAST_EN0), empirical.MOST_EXPECTED_EN0)
    z = 2 * math.sqrt(expected_en0 * energy / max(density, min(usual_density, 2 * density)))
    log_bessel = z * z / 4 - z**4 / 80 if z < 2 else z - 0.5 * math.log(2 * math.pi * z) + 1 / (8 * z)
    return min(max(log_bessel - expected_en0, CONTRADICTED), 2 * LOSS_LLR), True


@inner
def may_steer(loop: LoopConfig, status: Any, ratio: float) -> bool:
    """While a track coasts, noise that happens to pass for the pilot must not steer it."""
    if loop.longest_pause:
        return bool(ratio > (RETURN_LLR if status.cusum > 0 else 0.0))
    return bool(ratio > (-CONTRADICTED if status.cusum > COAST_LLR else CONTRADICTED))


@inner
def is_lost(loop: LoopConfig, status: Any, strongest: Any) -> bool:
    """Add a slice to the CUSUM statistic, and say whether that ends the track."""
    status.cusum = max(status.cusum - strongest.log_likelihood_ratio, 0.0)
    if status.cusum == 0:
        status.last_sure = strongest.end
    elif status.cusum > LOSS_LLR:
        if strongest.start >= max(loop.hold_until, status.last_sure + loop.longest_pause):
            return True
        status.cusum = LOSS_LLR
    return False


class Confirmation:
    """Holds a track's slices until later ones confirm them, so that a weak signal's end leaves no false lock.

    Args:
        penalty: for multiple tests. The track must earn so much more, and all of it on fresh samples.
        searched_until: where the block ends in which the track was found, and fresh samples begin.
    """

    def __init__(self, paths: int, penalty: float, searched_until: int) -> None:
        self._penalty, self._searched_until = penalty, searched_until
        self.held = np.zeros((0, paths), SLICE)
        self.is_confirmed = False

    def release(self, new: Array, ending: bool) -> Array:
        """The slices that are now certain. At the capture's end that is all, some of them unusable."""
        slices = join([self.held, new], SLICE).reshape(-1, new.shape[1])
        ratios, needed = slices["log_likelihood_ratio"][:, 0].copy(), CONFIRM_LLR
        if self._penalty and not self.is_confirmed:
            searched = slices["start"][:, 0] < self._searched_until
            ratios[searched] = np.minimum(ratios[searched], 0.0)
            needed += self._penalty
        after = np.cumsum(ratios)
        rise_ahead = np.maximum.accumulate(after[::-1])[::-1] - (after - ratios)
        certain = np.flatnonzero(rise_ahead >= needed)
        count = int(certain[-1]) + 1 if certain.size else 0
        if count and not self.is_confirmed:
            # The pilot may have begun inside the searched block, so the lock begins where the sum's rise
            # does.
            total = np.r_[0.0, np.cumsum(slices["log_likelihood_ratio"][:, 0])]
            risen = int(np.argmax(total - np.minimum.accumulate(total) >= CONFIRM_LLR))
            slices["used"][: np.argmin(total[: risen + 1])] = 0
            self.is_confirmed = True
        if ending:
            # Nothing will confirm these, so they count only as long as each speaks for the pilot.
            steady = np.logical_and.accumulate(ratios[count:] > 0)
            slices["used"][count:][~(self.is_confirmed & steady)] = 0
            count = len(slices)
        self.held = slices[count:].copy()
        return slices[:count]
