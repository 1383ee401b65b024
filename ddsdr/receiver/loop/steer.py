"""Follow delay and carrier from slice to slice, and weigh the evidence that the pilot is still there."""

from __future__ import annotations

import math
from typing import Any

from ddsdr.model.arrays import Array
from ddsdr.receiver.compiled import entry, inner
from ddsdr.receiver.loop.correlate import boundary, correlate, middle, on_ridge, phasor, piece_count
from ddsdr.receiver.loop.solve import FLIP_COST, best_signs, set_prompts, solve
from ddsdr.receiver.loop.state import Scene, State, Work

# Lock. Evidence is a log-likelihood ratio of pilot against noise.
LOSS_EVIDENCE = 12.0  # so much against the pilot ends a track
CONTRADICTED = -3.0  # a slice in which the pilot clearly is not where it was
DROWNED = -0.05  # a slice that interference has spoilt
LEAST_SCORE = 3.0  # the weakest slice that can be followed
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
def _predict(loop: Any, time: float, length: float, calm: float) -> None:
    step = time - loop.time
    half = step * step / 2
    loop.time = time
    loop.value += loop.rate * step + loop.bend * half
    loop.rate += loop.bend * step
    p01, p02 = loop.p01 + step * loop.p11 + half * loop.p12, loop.p02 + step * loop.p12 + half * loop.p22
    p12 = loop.p12 + step * loop.p22
    loop.p00 += step * (loop.p01 + p01) + half * (loop.p02 + p02)
    loop.p11 += step * (loop.p12 + p12)
    loop.p01, loop.p02, loop.p12 = p01 + step * p02, p02, p12
    _disturb(loop, max(loop.unrest, calm * calm) * abs(step) / length, length)


@inner
def _straighten(loop: Any) -> None:
    """Through a long silence, a curvature that was only noise would carry the prediction away."""
    loop.bend = loop.p02 = loop.p12 = loop.p22 = 0.0


@inner
def _disturb(loop: Any, variance: float, length: float) -> None:
    loop.p00 += variance
    loop.p11 += variance * _RATE_NOISE / length**2
    loop.p22 += variance * _BEND_NOISE / length**4


@inner
def _correct(loop: Any, c0: float, c1: float, c2: float, total: float, surprise: float) -> None:
    """One Kalman update, by a measurement that has these covariances with the state."""
    k0, k1, k2 = c0 / total, c1 / total, c2 / total
    loop.value += k0 * surprise
    loop.rate += k1 * surprise
    loop.bend += k2 * surprise
    loop.p00, loop.p01, loop.p02 = max(loop.p00 - k0 * c0, 0.0), loop.p01 - k0 * c1, loop.p02 - k0 * c2
    loop.p11, loop.p12, loop.p22 = (
        max(loop.p11 - k1 * c1, 0.0),
        loop.p12 - k1 * c2,
        max(loop.p22 - k2 * c2, 0.0),
    )


@inner
def _measure(loop: Any, surprise: float, variance: float, length: float) -> None:
    due = loop.p00 + variance
    if surprise**2 > _SUDDEN * due:
        _disturb(loop, surprise**2, length)
    loop.unrest += (surprise**2 - 2 * due - loop.unrest) / _MEMORY
    loop.unrest = max(loop.unrest, -2 * due)
    _correct(loop, loop.p00, loop.p01, loop.p02, loop.p00 + variance, surprise)


@inner
def _frame(scene: Scene, state: State, paths: Array, period: int, periods: int) -> None:
    """Set each path's replica for these periods, from the prediction."""
    lead, loop = paths[0], state.delay[0]
    sent = (period + periods / 2) * scene.period + scene.onset + loop.value - loop.time
    step = sent / (1 - loop.rate)
    lead.centre, lead.drift = loop.time + step, loop.rate + loop.bend * step
    lead.trial = loop.value + step * (loop.rate + loop.bend * step / 2)
    start, end = boundary(scene, lead, period), boundary(scene, lead, period + periods)
    centre = middle(scene, start, end, periods) if len(paths) == 1 else (start + end) / 2
    for p in range(len(paths)):
        path, delay, carrier = paths[p], state.delay[p], state.carrier[p]
        path.start, path.end, path.period, path.periods, path.centre = start, end, period, periods, centre
        step = centre - delay.time
        path.trial = path.expected = delay.value + step * (delay.rate + delay.bend * step / 2)
        path.drift = delay.rate + delay.bend * step
        step = centre - carrier.time
        path.turn = carrier.value + step * (carrier.rate + carrier.bend * step / 2)
        path.frequency, path.sweep = carrier.rate + carrier.bend * step, carrier.bend


@inner
def _fit(scene: Scene, work: Work, state: State, paths: Array, samples: Array, first: int) -> int:
    """Correlate and solve until the delays lie near their trials. Returns the samples used; 0 if it fails."""
    reach, count = _REACH * scene.cell, 0
    for attempt in range(_MOST_TRIES):
        count = correlate(scene, work, paths, samples, first)
        if not solve(scene, work, state, paths, count):
            return 0
        moved = False
        for p in range(len(paths)):
            path = paths[p]
            step = min(max(path.delay, path.expected - reach), path.expected + reach) - path.trial
            path.delay = path.trial + step
            far = abs(step) > _LINEAR * scene.cell and step * step * path.delay_weight > _SUDDEN
            if far and attempt < _MOST_TRIES - 1:
                path.trial, moved = path.delay, True
        if not moved:
            break
    return count


@inner
def _judge(scene: Scene, state: State, lead: Any, count: int) -> tuple[float, bool]:
    """The slice's evidence, and whether its estimates may be used."""
    status, power = state.status[0], lead.gain.real**2 + lead.gain.imag**2
    if not (count and power > 1e-90):
        return CONTRADICTED, False
    # Undersampled, a slice's energy swings with the timing, so it is the gain that is expected to hold.
    density, usual = lead.noise * scene.colour, status.noise * scene.colour
    explained = lead.score * density
    level = explained * state.paths[0].power / power
    dropped = math.sqrt(explained) < _DROP * math.sqrt(level) - 2 * math.sqrt(max(usual, density))
    off = abs(lead.delay - lead.expected)
    if dropped or (off > 0.99 * _REACH * scene.cell and off**2 * lead.delay_weight > _SUDDEN):
        return CONTRADICTED, False
    added = (lead.noise - status.noise) * count
    jumped = lead.noise > status.noise * (_RESIDUAL_JUMP + 6 * math.sqrt(scene.colour / count))
    if jumped and added > _HARMLESS_RESIDUAL * explained:
        # After lost samples the pilot's own energy turns into residual. Interference only adds.
        if level - explained > 0.5 * added:
            return CONTRADICTED, False
        if level > _CLEAR_SCORE * density:
            status.noise += (lead.noise - status.noise) / 4
        elif scene.gate < scene.period:  # pulses are too few to wait for the noise to fall
            return CONTRADICTED, False
        return DROWNED, False
    expected = min(max(level / usual, LEAST_SCORE), _SURE_SCORE)
    z = 2 * math.sqrt(expected * explained / max(density, min(usual, 2 * density)))
    log_bessel = z * z / 4 - z**4 / 80 if z < 2 else z - 0.5 * math.log(2 * math.pi * z) + 1 / (8 * z)
    return min(max(log_bessel - expected, CONTRADICTED), 2 * LOSS_EVIDENCE), True


@inner
def _steer_carrier(scene: Scene, loop: Any, memory: Any, path: Any, length: float) -> None:
    surprise = path.angle + (0.5 if memory.sign < 0 else 0.0)
    surprise -= math.floor(surprise + 0.5)
    variance = min(1 / path.phase_weight, 1 / 12)
    due = max(loop.p00 + variance, memory.scatter)
    flipped = 0.5 - abs(surprise)
    fresh = memory.idle > 0 and loop.p00 > _PHASE_JUMP**2
    if not fresh and flipped**2 < _SUDDEN * due and surprise**2 - flipped**2 > 2 * due * (FLIP_COST - 2):
        surprise, memory.sign = surprise - math.copysign(0.5, surprise), -memory.sign
    # Until the scatter is known, a smaller step is more likely the error of the first frequency.
    least = _PHASE_JUMP if memory.heard >= _SETTLING else 2 * _PHASE_JUMP
    path.jumps = fresh or (abs(surprise) > least and surprise**2 > 1.5 * _SUDDEN * due)
    if not fresh:
        memory.heard, was_lost = memory.heard + 1, memory.scatter >= INCOHERENT
        memory.scatter += (surprise**2 - memory.scatter) / min(memory.heard + _MEMORY // 8, _MEMORY)
        memory.breaks += was_lost and memory.scatter < INCOHERENT
    if path.jumps:
        memory.breaks += 1
        memory.skipped += surprise
        loop.value, loop.p00, loop.p01, loop.p02 = loop.value + surprise, variance, 0.0, 0.0
        if not fresh:  # it may be the frequency that jumped
            loop.p11 += (surprise / length) ** 2
    else:
        _measure(loop, surprise, variance, length)
    path.phase = path.turn + surprise - memory.skipped
    path.angle += path.turn - path.phase
    bias = _OWN_FREQUENCY_BIAS / min(length, path.periods * scene.period - scene.period + scene.gate)
    total = loop.p11 + 1 / path.own_weight + bias**2 * (scene.period / scene.gate) ** 2
    if not on_ridge(scene, path):
        _correct(loop, loop.p01, loop.p11, loop.p12, total, path.own_frequency - loop.rate)
    if path.signs >> (piece_count(scene, path.periods) - 1) & 1:
        memory.sign = -memory.sign


@inner
def _steer(scene: Scene, state: State, paths: Array, usable: bool) -> None:
    length = paths[0].periods * scene.period
    for p in range(len(paths)):
        path, memory, delay = paths[p], state.paths[p], state.delay[p]
        if memory.idle > _LEVEL_MEMORY:
            _straighten(delay)
            _straighten(state.carrier[p])
        _predict(delay, path.centre, length, _CALM_DELAY * scene.cell)
        _predict(state.carrier[p], path.centre, length, _CALM_PHASE)
        path.used, path.jumps = path.periods if usable else 0, 0
        path.delay_time = path.phase_time = path.centre
        if usable:
            _measure(delay, path.delay - delay.value, min(1 / path.delay_weight, scene.cell**2), length)
            _steer_carrier(scene, state.carrier[p], memory, path, length)
            # A strong path's level is followed closely, so that fading is not taken for its end.
            unbiased = path.power * max(1 - 1 / max(path.score, 1e-9), 0.0)
            memory.power += (unbiased - memory.power) * min(max(path.score / 400, 1 / _LEVEL_MEMORY), 0.5)
        memory.idle = 0 if usable else memory.idle + 1
        path.coherent, path.breaks = memory.scatter < INCOHERENT, memory.breaks
    if usable:
        status = state.status[0]
        status.noise += (paths[0].noise - status.noise) / _LEVEL_MEMORY
        status.dc += (paths[0].dc - status.dc) / _LEVEL_MEMORY


@entry
def follow(scene: Scene, work: Work, state: State, samples: Array, first: int, slices: Array) -> int:
    """Fill `slices` until the samples or the lock end; returns how many. `samples[0]` has index `first`."""
    status = state.status[0]
    for index in range(len(slices)):
        paths = slices[index]
        remaining = scene.window_periods - (status.period - scene.origin) % scene.window_periods
        periods = remaining // max(remaining // scene.slice_periods, 1)
        _frame(scene, state, paths, status.period, periods)
        lead = paths[0]
        if status.period >= scene.stop or (lead.start if scene.partial else lead.end) >= scene.high:
            return index
        usable, evidence = False, 0.0
        if lead.end > lead.start:
            evidence, usable = _judge(scene, state, lead, _fit(scene, work, state, paths, samples, first))
        if state.paths[0].idle and state.carrier[0].p00 > _PHASE_JUMP**2 and lead.score < _PHASE_SCORE:
            usable = False  # it would start the count of turns from a phase that is noise
        if scene.pause:
            usable = usable and evidence > (_RETURN_EVIDENCE if status.doubt > 0 else 0.0)
            evidence = evidence if usable else min(evidence, 0.0)
        # Noise that happens to pass for the pilot must not steer a track through a silence.
        usable = usable and evidence > (-CONTRADICTED if status.doubt > _SILENCE else CONTRADICTED)
        _steer(scene, state, paths, usable)
        lead.evidence = evidence
        status.period += periods
        status.doubt = max(status.doubt - evidence, 0.0)
        if status.doubt == 0:
            status.heard = lead.end
        elif status.doubt > LOSS_EVIDENCE:
            if lead.start >= max(scene.patient_until, status.heard + scene.pause):
                status.lost = 1
                return index + 1
            status.doubt = LOSS_EVIDENCE
    return len(slices)


@entry
def scan_frequencies(
    scene: Scene, work: Work, state: State, samples: Array, first: int, paths: Array, shifts: Array
) -> float:
    """Of these changes to the lead's frequency, the best for a whole window with its likeliest data bits."""
    _frame(scene, state, paths, scene.origin, scene.window_periods)
    correlate(scene, work, paths, samples, first)
    pieces, best, chosen = piece_count(scene, scene.window_periods), -math.inf, 0.0
    for shift in shifts:
        set_prompts(scene, work, state, len(paths), pieces)
        for m in range(pieces):
            periods = (m * scene.window_periods // pieces + (m + 1) * scene.window_periods // pieces) / 2
            turned = complex(work.prompts[0, m], work.prompts[1, m]) * phasor(-shift * periods * scene.period)
            work.prompts[0, m], work.prompts[1, m] = turned.real, turned.imag
        merit = best_signs(work.prompts, pieces)
        if merit > best:
            best, chosen = merit, shift
    return chosen
