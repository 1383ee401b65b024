"""Follow delay and carrier from slice to slice, and weigh the evidence that the pilot is still there."""

from __future__ import annotations

import math
from typing import Any

from ddsdr.model.arrays import Array
from ddsdr.receiver.compiled import entry, inner
from ddsdr.receiver.loop.correlate import boundary, correlate, middle, on_ridge, phasor, piece_count
from ddsdr.receiver.loop.solve import FLIP_COST, best_signs, set_prompts, solve
from ddsdr.receiver.loop.state import LoopConfig, LoopState, Work

# Lock. Evidence is a log-likelihood ratio of pilot against noise.
LOSS_EVIDENCE = 12.0  # so much against the pilot ends a track
CONTRADICTED = -3.0  # a slice in which the pilot clearly is not where it was
DROWNED = -0.05  # a slice that interference has spoilt
LEAST_EN0 = 3.0  # the weakest slice that can be followed
_SILENCE = 8.0  # and so much says that the pilot is off
_RETURN_EVIDENCE = 15.0  # that ends a pause; noise gives as much in one slice of 10⁷
_SURE_SCORE = 20.0  # expecting more would turn a shallow fade into evidence against the pilot
_DROP = 0.5  # of the amplitude: a deeper sudden fall contradicts the track
_RESIDUAL_JUMP = 1.25  # beyond its own scatter
_HARMLESS_RESIDUAL = 0.02  # of the pilot's energy
_CLEAR_SCORE = 16.0  # through raised noise, following goes on from here

# The filters. Their process noise is per slice, and grows with their surprises.
_REACH = 0.6  # in cells: how far from the prediction the delay may be found
_LINEAR = 0.02  # in cells: a delay further off is correlated again
_MOST_TRIES = 6
_CALM_DELAY = 5e-4  # in cells
_CALM_PHASE = 4e-3  # in turns
_RATE_NOISE, _BEND_NOISE = 0.03, 1e-4  # variances, over that of the value
_OWN_FREQUENCY_BIAS = 0.1  # in turns per slice: what echoes and filters may do to it
_SUDDEN = 25.0  # squared standard deviations
_PHASE_JUMP = 0.1  # in turns: a sudden step or a doubt of this size breaks the count
_PHASE_SCORE = 1.5  # a weaker slice says next to nothing of the phase
INCOHERENT = 0.014  # mean squared surprise, in turns², at which the count means nothing
_MEMORY = 32  # slices
_LEVEL_MEMORY = 16
_SETTLING = 8


@inner
def _predict(kalman: Any, time: float, length: float, calm: float) -> None:
    step = time - kalman.time
    half = step * step / 2
    kalman.time = time
    kalman.value += kalman.rate * step + kalman.acceleration * half
    kalman.rate += kalman.acceleration * step
    p01, p02 = (
        kalman.p01 + step * kalman.p11 + half * kalman.p12,
        kalman.p02 + step * kalman.p12 + half * kalman.p22,
    )
    p12 = kalman.p12 + step * kalman.p22
    kalman.p00 += step * (kalman.p01 + p01) + half * (kalman.p02 + p02)
    kalman.p11 += step * (kalman.p12 + p12)
    kalman.p01, kalman.p02, kalman.p12 = p01 + step * p02, p02, p12
    _disturb(kalman, max(kalman.process_noise, calm * calm) * abs(step) / length, length)


@inner
def _straighten(kalman: Any) -> None:
    """Through a long silence, a curvature that was only noise would carry the prediction away."""
    kalman.acceleration = kalman.p02 = kalman.p12 = kalman.p22 = 0.0


@inner
def _disturb(kalman: Any, variance: float, length: float) -> None:
    kalman.p00 += variance
    kalman.p11 += variance * _RATE_NOISE / length**2
    kalman.p22 += variance * _BEND_NOISE / length**4


@inner
def _correct(kalman: Any, c0: float, c1: float, c2: float, total: float, innovation: float) -> None:
    """One Kalman update, by a measurement that has these covariances with the state."""
    k0, k1, k2 = c0 / total, c1 / total, c2 / total
    kalman.value += k0 * innovation
    kalman.rate += k1 * innovation
    kalman.acceleration += k2 * innovation
    kalman.p00, kalman.p01, kalman.p02 = (
        max(kalman.p00 - k0 * c0, 0.0),
        kalman.p01 - k0 * c1,
        kalman.p02 - k0 * c2,
    )
    kalman.p11, kalman.p12, kalman.p22 = (
        max(kalman.p11 - k1 * c1, 0.0),
        kalman.p12 - k1 * c2,
        max(kalman.p22 - k2 * c2, 0.0),
    )


@inner
def _measure(kalman: Any, innovation: float, variance: float, length: float) -> None:
    expected_variance = kalman.p00 + variance
    if innovation**2 > _SUDDEN * expected_variance:
        _disturb(kalman, innovation**2, length)
    kalman.process_noise += (innovation**2 - 2 * expected_variance - kalman.process_noise) / _MEMORY
    kalman.process_noise = max(kalman.process_noise, -2 * expected_variance)
    _correct(kalman, kalman.p00, kalman.p01, kalman.p02, kalman.p00 + variance, innovation)


@inner
def _frame(loop: LoopConfig, state: LoopState, paths: Array, period: int, periods: int) -> None:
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
        path.trial_delay = path.expected = delay.value + step * (delay.rate + delay.acceleration * step / 2)
        path.drift = delay.rate + delay.acceleration * step
        step = centre - carrier.time
        path.trial_phase = carrier.value + step * (carrier.rate + carrier.acceleration * step / 2)
        path.frequency, path.doppler_rate = carrier.rate + carrier.acceleration * step, carrier.acceleration


@inner
def _fit(loop: LoopConfig, work: Work, state: LoopState, paths: Array, samples: Array, first: int) -> int:
    """Correlate and solve until the delays lie near their trials. Returns the samples used; 0 if it fails."""
    reach, count = _REACH * loop.cell, 0
    for attempt in range(_MOST_TRIES):
        count = correlate(loop, work, paths, samples, first)
        if not solve(loop, work, state, paths, count):
            return 0
        moved = False
        for p in range(len(paths)):
            path = paths[p]
            step = min(max(path.delay, path.expected - reach), path.expected + reach) - path.trial_delay
            path.delay = path.trial_delay + step
            far = abs(step) > _LINEAR * loop.cell and step * step * path.delay_weight > _SUDDEN
            if far and attempt < _MOST_TRIES - 1:
                path.trial_delay, moved = path.delay, True
        if not moved:
            break
    return count


@inner
def _judge(loop: LoopConfig, state: LoopState, strongest: Any, count: int) -> tuple[float, bool]:
    """The slice's evidence, and whether its estimates may be used."""
    status, power = state.status[0], strongest.gain.real**2 + strongest.gain.imag**2
    if not (count and power > 1e-90):
        return CONTRADICTED, False
    # Undersampled, a slice's energy swings with the timing, so it is the gain that is expected to hold.
    density, usual = strongest.noise * loop.colour, status.noise * loop.colour
    explained = strongest.en0 * density
    level = explained * state.paths[0].power / power
    dropped = math.sqrt(explained) < _DROP * math.sqrt(level) - 2 * math.sqrt(max(usual, density))
    off = abs(strongest.delay - strongest.expected)
    if dropped or (off > 0.99 * _REACH * loop.cell and off**2 * strongest.delay_weight > _SUDDEN):
        return CONTRADICTED, False
    added = (strongest.noise - status.noise) * count
    jumped = strongest.noise > status.noise * (_RESIDUAL_JUMP + 6 * math.sqrt(loop.colour / count))
    if jumped and added > _HARMLESS_RESIDUAL * explained:
        # After lost samples the pilot's own energy turns into residual. Interference only adds.
        if level - explained > 0.5 * added:
            return CONTRADICTED, False
        if level > _CLEAR_SCORE * density:
            status.noise += (strongest.noise - status.noise) / 4
        elif loop.gate < loop.period:  # pulses are too few to wait for the noise to fall
            return CONTRADICTED, False
        return DROWNED, False
    expected = min(max(level / usual, LEAST_EN0), _SURE_SCORE)
    z = 2 * math.sqrt(expected * explained / max(density, min(usual, 2 * density)))
    log_bessel = z * z / 4 - z**4 / 80 if z < 2 else z - 0.5 * math.log(2 * math.pi * z) + 1 / (8 * z)
    return min(max(log_bessel - expected, CONTRADICTED), 2 * LOSS_EVIDENCE), True


@inner
def _steer_carrier(loop: LoopConfig, kalman: Any, memory: Any, path: Any, length: float) -> None:
    innovation = path.angle + (0.5 if memory.sign < 0 else 0.0)
    innovation -= math.floor(innovation + 0.5)
    variance = min(1 / path.phase_weight, 1 / 12)
    expected_variance = max(kalman.p00 + variance, memory.scatter)
    flipped = 0.5 - abs(innovation)
    fresh = memory.idle > 0 and kalman.p00 > _PHASE_JUMP**2
    if (
        not fresh
        and flipped**2 < _SUDDEN * expected_variance
        and innovation**2 - flipped**2 > 2 * expected_variance * (FLIP_COST - 2)
    ):
        innovation, memory.sign = innovation - math.copysign(0.5, innovation), -memory.sign
    # Until the scatter is known, a smaller step is more likely the error of the first frequency.
    least = _PHASE_JUMP if memory.heard >= _SETTLING else 2 * _PHASE_JUMP
    path.jumps = fresh or (abs(innovation) > least and innovation**2 > 1.5 * _SUDDEN * expected_variance)
    if not fresh:
        memory.heard, was_lost = memory.heard + 1, memory.scatter >= INCOHERENT
        memory.scatter += (innovation**2 - memory.scatter) / min(memory.heard + _MEMORY // 8, _MEMORY)
        memory.breaks += was_lost and memory.scatter < INCOHERENT
    if path.jumps:
        memory.breaks += 1
        memory.skipped += innovation
        kalman.value, kalman.p00, kalman.p01, kalman.p02 = kalman.value + innovation, variance, 0.0, 0.0
        if not fresh:  # it may be the frequency that jumped
            kalman.p11 += (innovation / length) ** 2
    else:
        _measure(kalman, innovation, variance, length)
    path.phase = path.trial_phase + innovation - memory.skipped
    path.angle += path.trial_phase - path.phase
    bias = _OWN_FREQUENCY_BIAS / min(length, path.periods * loop.period - loop.period + loop.gate)
    total = kalman.p11 + 1 / path.own_weight + bias**2 * (loop.period / loop.gate) ** 2
    if not on_ridge(loop, path):
        _correct(kalman, kalman.p01, kalman.p11, kalman.p12, total, path.own_frequency - kalman.rate)
    if path.signs >> (piece_count(loop, path.periods) - 1) & 1:
        memory.sign = -memory.sign


@inner
def _steer(loop: LoopConfig, state: LoopState, paths: Array, usable: bool) -> None:
    length = paths[0].periods * loop.period
    for p in range(len(paths)):
        path, memory, delay = paths[p], state.paths[p], state.delay[p]
        if memory.idle > _LEVEL_MEMORY:
            _straighten(delay)
            _straighten(state.carrier[p])
        _predict(delay, path.centre, length, _CALM_DELAY * loop.cell)
        _predict(state.carrier[p], path.centre, length, _CALM_PHASE)
        path.used, path.jumps = path.periods if usable else 0, 0
        path.delay_time = path.phase_time = path.centre
        if usable:
            _measure(delay, path.delay - delay.value, min(1 / path.delay_weight, loop.cell**2), length)
            _steer_carrier(loop, state.carrier[p], memory, path, length)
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
        _frame(loop, state, paths, status.period, periods)
        strongest = paths[0]
        if status.period >= loop.stop or (strongest.start if loop.partial else strongest.end) >= loop.high:
            return index
        usable, evidence = False, 0.0
        if strongest.end > strongest.start:
            evidence, usable = _judge(loop, state, strongest, _fit(loop, work, state, paths, samples, first))
        if state.paths[0].idle and state.carrier[0].p00 > _PHASE_JUMP**2 and strongest.en0 < _PHASE_SCORE:
            usable = False  # it would start the count of turns from a phase that is noise
        if loop.pause:
            usable = usable and evidence > (_RETURN_EVIDENCE if status.cusum > 0 else 0.0)
            evidence = evidence if usable else min(evidence, 0.0)
        # Noise that happens to pass for the pilot must not steer a track through a silence.
        usable = usable and evidence > (-CONTRADICTED if status.cusum > _SILENCE else CONTRADICTED)
        _steer(loop, state, paths, usable)
        strongest.log_likelihood_ratio = evidence
        status.period += periods
        status.cusum = max(status.cusum - evidence, 0.0)
        if status.cusum == 0:
            status.heard = strongest.end
        elif status.cusum > LOSS_EVIDENCE:
            if strongest.start >= max(loop.patient_until, status.heard + loop.pause):
                status.lost = 1
                return index + 1
            status.cusum = LOSS_EVIDENCE
    return len(slices)


@entry
def scan_frequencies(
    loop: LoopConfig, work: Work, state: LoopState, samples: Array, first: int, paths: Array, shifts: Array
) -> float:
    """Of these changes to the lead's frequency, the best for a whole window with its likeliest data bits."""
    _frame(loop, state, paths, loop.origin, loop.window_periods)
    correlate(loop, work, paths, samples, first)
    pieces, best, chosen = piece_count(loop, loop.window_periods), -math.inf, 0.0
    for shift in shifts:
        set_prompts(loop, work, state, len(paths), pieces)
        for m in range(pieces):
            periods = (m * loop.window_periods // pieces + (m + 1) * loop.window_periods // pieces) / 2
            turned = complex(work.prompts[0, m], work.prompts[1, m]) * phasor(-shift * periods * loop.period)
            work.prompts[0, m], work.prompts[1, m] = turned.real, turned.imag
        merit = best_signs(work.prompts, pieces)
        if merit > best:
            best, chosen = merit, shift
    return chosen
