"""The tracking loop: a delay-locked and a phase-locked loop for each path.

For each slice it predicts every path's delay and carrier, correlates (`correlate`), fits all the paths
jointly (`solve`), tests the lock (`lock_detector`) and updates the predictions (`kalman`). The discriminators
are the maximum-likelihood fit itself. The carrier's is a Costas loop, which a data bit does not disturb
(Kaplan and Hegarty, Understanding GPS/GNSS). Rows hold the slices' own fits, so the filters smooth nothing.
"""

from __future__ import annotations

import math
from typing import Any

from ddsdr.model.arrays import Array
from ddsdr.receiver import empirical
from ddsdr.receiver.compiled import entry, inner
from ddsdr.receiver.loop.correlate import boundary, correlate, middle, on_ridge, phasor, piece_count
from ddsdr.receiver.loop.kalman import (
    MEMORY,
    OUTLIER,
    forget_acceleration,
    predict,
    update_rate,
    update_value,
)
from ddsdr.receiver.loop.lock_detector import DELAY_GATE, is_lost, may_steer, slice_llr
from ddsdr.receiver.loop.solve import best_signs, set_prompts, solve
from ddsdr.receiver.loop.state import LoopConfig, LoopState, Work
from ddsdr.receiver.probabilities import DATA_BIT_LLR

INCOHERENT = (
    0.014  # the phase's mean squared innovation, in cycles², at which a count of cycles means nothing
)
_LINEAR = 0.02  # in cells: a delay further from its trial is correlated again
_MOST_TRIES = 6
_LEAST_DELAY_NOISE, _LEAST_PHASE_NOISE = 5e-4, 4e-3  # process noise in each slice, in cells and in cycles
_PHASE_EN0 = 1.5  # a weaker slice says next to nothing of the phase
_LEVEL_MEMORY = 16  # slices
_SETTLING = 8  # slices


@inner
def _set_trials(loop: LoopConfig, state: LoopState, paths: Array, period: int, periods: int) -> None:
    """Set each path's replica for these periods, from the prediction."""
    strongest, kalman = paths[0], state.delay[0]
    sent = (period + periods / 2) * loop.period + loop.onset + kalman.value - kalman.time
    step = sent / (1 - kalman.rate)
    strongest.centre, strongest.drift = kalman.time + step, kalman.rate + kalman.acceleration * step
    strongest.trial_delay = kalman.value + step * (kalman.rate + kalman.acceleration * step / 2)
    start, end = boundary(loop, strongest, period), boundary(loop, strongest, period + periods)
    centre = middle(loop, start, end, periods) if len(paths) == 1 else (start + end) / 2
    for p in range(len(paths)):
        path, delay, carrier = paths[p], state.delay[p], state.carrier[p]
        path.start, path.end, path.period, path.periods, path.centre = start, end, period, periods, centre
        step = centre - delay.time
        path.predicted_delay = delay.value + step * (delay.rate + delay.acceleration * step / 2)
        path.trial_delay, path.drift = path.predicted_delay, delay.rate + delay.acceleration * step
        step = centre - carrier.time
        path.trial_phase = carrier.value + step * (carrier.rate + carrier.acceleration * step / 2)
        path.frequency, path.doppler_rate = carrier.rate + carrier.acceleration * step, carrier.acceleration


@inner
def _fit(loop: LoopConfig, work: Work, state: LoopState, paths: Array, samples: Array, first: int) -> int:
    """Correlate and solve until the delays lie near their trials. Returns the samples used; 0 if it fails."""
    gate, count = DELAY_GATE * loop.cell, 0
    for attempt in range(_MOST_TRIES):
        count = correlate(loop, work, paths, samples, first)
        if not solve(loop, work, state, paths, count):
            return 0
        moved = False
        for p in range(len(paths)):
            path = paths[p]
            path.delay = min(max(path.delay, path.predicted_delay - gate), path.predicted_delay + gate)
            step = path.delay - path.trial_delay
            far = abs(step) > _LINEAR * loop.cell and step * step * path.delay_weight > OUTLIER
            if far and attempt < _MOST_TRIES - 1:
                path.trial_delay, moved = path.delay, True
        if not moved:
            break
    return count


@inner
def _phase_innovation(memory: Any, path: Any, variance: float, is_fresh: bool) -> float:
    """In cycles, after the likelier data bit. `variance` is the one that is expected of it."""
    innovation = path.angle + (0.5 if memory.sign < 0 else 0.0)
    innovation -= math.floor(innovation + 0.5)
    flipped = 0.5 - abs(innovation)
    flip_fits = flipped**2 < OUTLIER * variance and innovation**2 - flipped**2 > variance * DATA_BIT_LLR
    if flip_fits and not is_fresh:
        memory.sign = -memory.sign
        return float(innovation - math.copysign(0.5, innovation))
    return float(innovation)


@inner
def _update_carrier(loop: LoopConfig, kalman: Any, memory: Any, path: Any, length: float) -> None:
    variance = min(1 / path.phase_weight, 1 / 12)
    expected = max(kalman.p00 + variance, memory.scatter)
    is_fresh = memory.idle > 0 and kalman.p00 > empirical.CYCLE_SLIP**2  # the phase is not known at all
    innovation = _phase_innovation(memory, path, expected, is_fresh)
    # Until the scatter is known, a smaller step is more likely the error of the first frequency.
    least = empirical.CYCLE_SLIP if memory.updates >= _SETTLING else 2 * empirical.CYCLE_SLIP
    path.slips = is_fresh or (abs(innovation) > least and innovation**2 > 1.5 * OUTLIER * expected)
    if not is_fresh:
        memory.updates, was_incoherent = memory.updates + 1, memory.scatter >= INCOHERENT
        memory.scatter += (innovation**2 - memory.scatter) / min(memory.updates + MEMORY // 8, MEMORY)
        memory.breaks += was_incoherent and memory.scatter < INCOHERENT
    if path.slips:
        memory.breaks += 1
        memory.slipped += innovation
        kalman.value, kalman.p00, kalman.p01, kalman.p02 = kalman.value + innovation, variance, 0.0, 0.0
        if not is_fresh:  # it may be the frequency that jumped
            kalman.p11 += (innovation / length) ** 2
    else:
        update_value(kalman, innovation, variance, length)
    path.phase = path.trial_phase + innovation - memory.slipped
    path.angle += path.trial_phase - path.phase
    if not on_ridge(loop, path):  # the frequency from inside the slice assists, as in an FLL-assisted PLL
        filled = min(length, (path.periods - 1) * loop.period + loop.gate)
        bias = empirical.OWN_FREQUENCY_BIAS / filled * loop.period / loop.gate
        update_rate(kalman, path.own_frequency - kalman.rate, 1 / path.own_weight + bias**2)
    if path.signs >> (piece_count(loop, path.periods) - 1) & 1:
        memory.sign = -memory.sign


@inner
def _update(loop: LoopConfig, state: LoopState, paths: Array, usable: bool) -> None:
    length = paths[0].periods * loop.period
    for p in range(len(paths)):
        path, memory, delay, carrier = paths[p], state.paths[p], state.delay[p], state.carrier[p]
        if memory.idle > _LEVEL_MEMORY:
            forget_acceleration(delay)
            forget_acceleration(carrier)
        predict(delay, path.centre, length, _LEAST_DELAY_NOISE * loop.cell)
        predict(carrier, path.centre, length, _LEAST_PHASE_NOISE)
        path.used, path.slips = path.periods if usable else 0, 0
        path.delay_time = path.phase_time = path.centre
        if usable:
            update_value(delay, path.delay - delay.value, min(1 / path.delay_weight, loop.cell**2), length)
            _update_carrier(loop, carrier, memory, path, length)
            # A strong path's level is followed closely, so that fading is not taken for its end.
            unbiased = path.power * max(1 - 1 / max(path.en0, 1e-9), 0.0)
            memory.power += (unbiased - memory.power) * min(max(path.en0 / 400, 1 / _LEVEL_MEMORY), 0.5)
        memory.idle = 0 if usable else memory.idle + 1
        path.coherent, path.breaks = memory.scatter < INCOHERENT, memory.breaks
    if usable:
        status = state.status[0]
        status.noise += (paths[0].noise - status.noise) / _LEVEL_MEMORY
        status.dc += (paths[0].dc - status.dc) / _LEVEL_MEMORY


@entry
def follow(loop: LoopConfig, work: Work, state: LoopState, samples: Array, first: int, slices: Array) -> int:
    """Fill `slices` until the samples or the lock end; returns how many. `samples[0]` has index `first`."""
    status = state.status[0]
    for index in range(len(slices)):
        paths = slices[index]
        remaining = loop.window_periods - (status.period - loop.origin) % loop.window_periods
        periods = remaining // max(remaining // loop.slice_periods, 1)
        _set_trials(loop, state, paths, status.period, periods)
        strongest = paths[0]
        if status.period >= loop.stop or (strongest.start if loop.partial else strongest.end) >= loop.high:
            return index
        usable, ratio = False, 0.0
        if strongest.end > strongest.start:
            ratio, usable = slice_llr(loop, state, strongest, _fit(loop, work, state, paths, samples, first))
        has_no_phase = state.paths[0].idle and state.carrier[0].p00 > empirical.CYCLE_SLIP**2
        if has_no_phase and strongest.en0 < _PHASE_EN0:
            usable = False  # it would start the count of cycles from a phase that is noise
        usable = usable and may_steer(loop, status, ratio)
        _update(loop, state, paths, usable)
        strongest.log_likelihood_ratio = min(ratio, 0.0) if loop.longest_pause and not usable else ratio
        status.period += periods
        if is_lost(loop, status, strongest):
            status.lost = 1
            return index + 1
    return len(slices)


@entry
def scan_frequencies(
    loop: LoopConfig, work: Work, state: LoopState, samples: Array, first: int, paths: Array, shifts: Array
) -> float:
    """Of these changes to the frequency, the best for a whole window with its likeliest data bits."""
    _set_trials(loop, state, paths, loop.origin, loop.window_periods)
    correlate(loop, work, paths, samples, first)
    pieces, best, chosen = piece_count(loop, loop.window_periods), -math.inf, 0.0
    for shift in shifts:
        set_prompts(loop, work, state, len(paths), pieces)
        for m in range(pieces):
            periods = (m * loop.window_periods // pieces + (m + 1) * loop.window_periods // pieces) / 2
            rotated = complex(work.prompts[0, m], work.prompts[1, m]) * phasor(-shift * periods * loop.period)
            work.prompts[0, m], work.prompts[1, m] = rotated.real, rotated.imag
        likelihood = best_signs(work.prompts, pieces)
        if likelihood > best:
            best, chosen = likelihood, shift
    return chosen
