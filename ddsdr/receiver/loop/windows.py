"""Gather slices into windows, each of which gives a row.

A window's delay is a weighted line, or a parabola if that fits clearly better, through its slices' delays.
Its frequency is the slope of the same fit through their unwrapped phases, which reaches the Cramér-Rao bound
at a high E/N0 (Tretter, Estimating the frequency of a noisy sinusoid by linear regression, 1985).
"""

from __future__ import annotations

import math
from typing import Any

from ddsdr.model.arrays import Array
from ddsdr.receiver import empirical
from ddsdr.receiver.compiled import entry, inner
from ddsdr.receiver.loop.correlate import middle, on_ridge
from ddsdr.receiver.loop.state import PARTS, LoopConfig
from ddsdr.receiver.probabilities import CURVATURE_SIGMAS, SURE_SIGMAS

_ENOUGH_PARTS = 3  # a window with fewer borrows a neighbour's phase on each side
_CURVED = CURVATURE_SIGMAS**2
_KINKED = SURE_SIGMAS**2  # a curvature between neighbouring windows that is a sudden change of frequency
_SLIP_CYCLES = 0.5  # what a break in the count may hide


@inner
def _part(loop: LoopConfig, addition: Any) -> int:
    return int((addition.period - loop.origin) * PARTS // loop.window_periods)


@inner
def _absorb(part: Any, addition: Any) -> None:
    part.end, part.periods = addition.end, part.periods + addition.periods
    if not addition.used:
        return
    part.used += addition.used
    part.delay_weight += addition.delay_weight
    share = addition.delay_weight / part.delay_weight
    part.delay_time += (addition.delay_time - part.delay_time) * share
    part.delay += (addition.delay - part.delay) * share
    part.predicted_delay += (addition.predicted_delay - part.predicted_delay) * share
    part.drift += (addition.drift - part.drift) * share
    part.frequency += (addition.frequency - part.frequency) * share
    part.coupling += (addition.coupling - part.coupling) * share
    part.phase_weight += addition.phase_weight
    share = addition.phase_weight / part.phase_weight
    part.phase_time += (addition.phase_time - part.phase_time) * share
    part.phase += (addition.phase - part.phase) * share
    part.doppler_rate += (addition.doppler_rate - part.doppler_rate) * share
    part.own_weight += addition.own_weight
    part.own_frequency += (
        (addition.own_frequency - part.own_frequency) * addition.own_weight / part.own_weight
    )
    share = addition.used / part.used
    part.power += (addition.power - part.power) * share
    part.noise += (addition.noise - part.noise) * share
    part.noise_share += (addition.noise_share - part.noise_share) * share
    part.misfit += (addition.misfit - part.misfit) * share
    part.bias_variance += (addition.bias_variance - part.bias_variance) * share
    part.en0 += addition.en0 - 1
    part.ambiguity_variance, part.breaks, part.slips = (
        addition.ambiguity_variance,
        addition.breaks,
        part.slips + addition.slips,
    )
    part.coherent &= addition.coherent


@entry
def merge(loop: LoopConfig, parts: Array, count: int) -> int:
    """Merge the slices after the first `count` into their windows' parts, in place. Returns how many."""
    for index in range(count, len(parts)):
        joins = count > 0 and _part(loop, parts[index, 0]) == _part(loop, parts[count - 1, 0])
        for p in range(parts.shape[1]):
            if joins and parts[count - 1, p].used:
                _absorb(parts[count - 1, p], parts[index, p])
            elif joins:
                part = parts[count - 1, p]
                start, period, periods = part.start, part.period, part.periods
                parts[count - 1, p] = parts[index, p]
                part.start, part.period, part.periods = start, period, periods + part.periods
            elif count < index:
                parts[count, p] = parts[index, p]
        count += not joins
    return count


@inner
def _parabola(points: Array, count: int) -> tuple[float, ...]:
    """Weighted least squares through (time, value, weight), in orthogonal polynomials.

    Returns the line's value at time 0, its variance, slope and variance; the parabola's coefficient, its
    variance, value and slope at 0; and the points' variance about the parabola beyond their own.
    """
    total = time = value = 0.0
    for i in range(count):
        total, time = total + points[2, i], time + points[2, i] * points[0, i]
        value += points[2, i] * points[1, i]
    time, value = time / total, value / total
    second = third = slope = 0.0
    for i in range(count):
        t, weight = points[0, i] - time, points[2, i]
        second, third = second + weight * t * t, third + weight * t**3
        slope += weight * t * (points[1, i] - value)
    second = max(second, 1e-300)
    slope, skew, spread = slope / second, third / second, second / total
    fourth = curve = left = 0.0
    for i in range(count if count > 2 else 0):
        t, weight = points[0, i] - time, points[2, i]
        shape, residual = t * t - skew * t - spread, points[1, i] - value - slope * t
        fourth, curve, left = (
            fourth + weight * shape**2,
            curve + weight * shape * residual,
            left + weight * residual**2,
        )
    fourth = max(fourth, 1e-300)
    curve /= fourth
    left, spare = left - curve * curve * fourth, count - 3
    excess = 0.0
    if spare > 0 and left > spare + 6 * math.sqrt(2 * spare) + 6:
        excess = (left / spare - 1) * count / total
    return (
        value - slope * time,
        1 / total + time * time / second,
        slope,
        1 / second,
        curve,
        1 / fourth,
        time * time + skew * time - spread,
        -2 * time - skew,
        excess,
    )


@inner
def _carrier(loop: LoopConfig, parts: Array, begin: int, end: int, points: Array, out: Any) -> None:
    """Phase and frequency at the window's centre."""
    count = slips = 0
    coherent, nearest, own, own_weight, own_floor = True, parts[begin], 0.0, 0.0, 0.0
    for index in range(begin, end):
        part = parts[index]
        if part.used:
            if count == 0 or abs(part.phase_time - out.time) < abs(nearest.phase_time - out.time):
                nearest = part
            coherent &= part.coherent == 1
            slips += part.slips if count else max(part.slips - 1, 0)
            count += 1
            own += part.own_weight * (part.own_frequency + part.doppler_rate * (out.time - part.phase_time))
            own_weight += part.own_weight
            own_floor = max(own_floor, (1 - part.noise_share) * part.used / part.own_weight)
    own_floor *= empirical.MISFIT_AS_FREQUENCY * loop.gate / min(loop.slice_periods, loop.window_periods) ** 2
    out.frequency, out.frequency_variance = own / own_weight, 1 / own_weight + own_floor
    if on_ridge(loop, nearest):
        out.frequency = nearest.frequency
        out.frequency_variance += 1 / (12 * loop.period**2)
    out.coherent, out.doppler_rate, out.angle = coherent, nearest.doppler_rate, nearest.angle

    borrows, count = count < _ENOUGH_PARTS and not loop.partial, 0
    for index in range(max(begin - borrows, 0), min(end + borrows, len(parts))):
        part = parts[index]
        if part.used and (begin <= index < end or part.breaks == nearest.breaks):
            time = part.phase_time - out.time
            # Less the track's own prediction, which keeps the numbers small.
            predicted = nearest.frequency * time + 0.5 * nearest.doppler_rate * time * time * borrows
            points[0, count], points[1, count] = time, part.phase - nearest.phase - predicted
            points[2, count] = part.phase_weight / part.noise_share
            count += 1
    value, _, slope, variance, curve, curve_variance, at_centre, slope_there, excess = _parabola(
        points, count
    )
    length, out.wander = out.end - out.start, 0.0
    if borrows or count < _ENOUGH_PARTS:
        if curve**2 > _KINKED * curve_variance:
            variance += (0.5 * curve * length) ** 2
    else:
        is_curved = curve**2 > _CURVED * curve_variance
        if is_curved:
            smear = (length / count) ** 2 / 12 * (loop.window_periods > PARTS * loop.slice_periods)
            value, slope = value + curve * (at_centre - smear), slope + curve * slope_there
            variance += curve_variance * slope_there**2
        out.doppler_rate = 2 * curve * is_curved
        out.wander = excess * (empirical.WANDER_PER_SCATTER / length) ** 2
        variance += out.wander
    variance += slips * (_SLIP_CYCLES / length) ** 2
    if coherent and count > 1 and variance < out.frequency_variance:
        out.frequency, out.frequency_variance = nearest.frequency + slope, variance
    if borrows or count < _ENOUGH_PARTS or not coherent:
        value = out.frequency * (out.time - nearest.phase_time)
    out.phase = nearest.phase + value


@inner
def _delay(
    loop: LoopConfig, parts: Array, begin: int, end: int, points: Array, spread: float, out: Any
) -> None:
    """The delay at the window's centre, given its frequency, under a prior about the track."""
    count, total, drift, coupling, pull, origin = 0, 0.0, 0.0, 0.0, 0.0, 0.0
    for index in range(begin, end):
        part = parts[index]
        if part.used:
            origin = origin if count else part.delay
            time, weight = part.delay_time - out.time, part.delay_weight / part.noise_share
            delay = part.delay + part.coupling * (out.frequency + out.doppler_rate * time - part.frequency)
            points[0, count], points[1, count], points[2, count] = time, delay - origin, weight
            count, total = count + 1, total + weight
            drift, coupling = drift + weight * part.drift, coupling + weight * part.coupling
            pull += weight * (part.predicted_delay - delay)
    value, variance, slope, slope_variance, curve, curve_variance, at_centre, _, excess = _parabola(
        points, count
    )
    out.drift, out.drift_variance, out.jitter = slope, slope_variance * (1 + excess * total / count), excess
    if count < _ENOUGH_PARTS:
        value, variance = 0.0, 1 / total
        for i in range(count):
            value += points[2, i] / total * (points[1, i] - drift / total * points[0, i])
    elif curve**2 > _CURVED * curve_variance:
        smear = ((out.end - out.start) / count) ** 2 / 12 * (loop.window_periods > PARTS * loop.slice_periods)
        value, variance = value + curve * (at_centre - smear), variance + curve_variance * at_centre**2
    share = variance / (variance + spread * spread)
    out.delay, out.delay_variance = origin + value + share * pull / total, variance * (1 - share) + excess
    out.coupling = coupling / total


@entry
def measure(
    loop: LoopConfig, parts: Array, skip: int, ending: bool, spread: float, points: Array, out: Array
) -> tuple[int, int]:
    """Measure each whole window from part `skip` on. Returns how many, and the first part that is left.

    `spread` is the prior's width in delay. The last window waits for its neighbour unless this is the end.
    """
    count, begin = 0, skip
    while begin < len(parts):
        end, periods = begin, 0
        window = (parts[begin, 0].period - loop.origin) // loop.window_periods
        while end < len(parts) and (parts[end, 0].period - loop.origin) // loop.window_periods == window:
            periods, end = periods + parts[end, 0].periods, end + 1
        waits = end == len(parts) and not ending and end - begin <= _ENOUGH_PARTS
        if waits or (periods < loop.window_periods and not loop.partial):
            break
        for p in range(parts.shape[1]):
            row, column = out[count, p], parts[:, p]
            row.start, row.end = column[begin].start, column[end - 1].end
            row.used, row.power, row.noise, row.en0, row.misfit, row.bias_variance = (
                0,
                0.0,
                0.0,
                0.0,
                0.0,
                0.0,
            )
            for index in range(begin, end):
                part = column[index]
                if part.used:
                    row.used, row.breaks, row.ambiguity_variance = (
                        row.used + part.used,
                        part.breaks,
                        part.ambiguity_variance,
                    )
                    row.power += part.used * part.power
                    row.noise += part.used * part.noise * part.noise_share
                    row.misfit += part.used * part.misfit
                    row.bias_variance += part.used * part.bias_variance
                    row.en0 += part.en0 - 1
            row.time = middle(loop, row.start, row.end, periods)
            if row.used:
                row.power, row.noise = row.power / row.used, row.noise / row.used
                row.misfit, row.bias_variance = row.misfit / row.used, row.bias_variance / row.used
                _carrier(loop, column, begin, end, points, row)
                _delay(loop, column, begin, end, points, spread, row)
        count, begin = count + 1, end
    return count, begin
