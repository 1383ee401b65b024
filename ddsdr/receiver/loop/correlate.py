"""The correlator: render each path's replica from the table, then correlate with it or subtract it.

For the replicas, their slopes by delay and by frequency, DC and the samples, it sums every inner product. The
slope by delay is the limit of a delay-locked loop's early minus late (Kaplan and Hegarty, Understanding
GPS/GNSS).
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver.compiled import entry, inner
from ddsdr.receiver.loop.state import MOST_PIECES, TILE, LoopConfig, Work

_OVERSHOOT = 0.25  # how far past a pair of the table's rows their line is still used
_ZERO = np.float32(0)


@inner
def phasor(cycles: float) -> complex:
    angle = 2 * math.pi * (cycles - math.floor(cycles))
    return complex(math.cos(angle), math.sin(angle))


@inner
def boundary(loop: LoopConfig, strongest: Any, period: int) -> int:
    """The first sample of a period, within the loop's limits."""
    sent = period * loop.period + loop.onset + strongest.trial_delay - strongest.centre
    return min(max(math.ceil(strongest.centre + sent / (1 - strongest.drift) - 0.5), loop.low), loop.high)


@inner
def middle(loop: LoopConfig, start: int, end: int, periods: int) -> float:
    """The centre of these periods, or of the pulses in them."""
    if loop.gate < loop.period:
        return (start + min(end, start + (periods - 1) * loop.period + loop.gate)) / 2
    return (start + end) / 2


@inner
def on_ridge(loop: LoopConfig, path: Any) -> bool:
    """Whether it is a chirp pulse, whose own frequency any echo slides along with its delay."""
    return bool(loop.gate < loop.period and abs(path.coupling) > 0.5 * loop.cell * loop.gate)


@inner
def piece_count(loop: LoopConfig, periods: int) -> int:
    return min(max(periods // loop.piece_periods, 1), MOST_PIECES)


@inner
def piece_start(loop: LoopConfig, strongest: Any, piece: int, pieces: int) -> int:
    if piece == 0 or piece == pieces:
        return int(strongest.start if piece == 0 else strongest.end)
    # Half a sample later than a slice would begin: a data bit changes exactly with the period.
    sent = (
        (strongest.period + piece * strongest.periods // pieces) * loop.period
        + loop.onset
        + strongest.trial_delay
    )
    return int(
        min(
            max(
                math.ceil(strongest.centre + (sent - strongest.centre) / (1 - strongest.drift)),
                strongest.start,
            ),
            strongest.end,
        )
    )


@inner
def set_ramps(loop: LoopConfig, work: Work, paths: Array) -> None:
    """exp(j2π·frequency·n) over a tile, for each path and for DC."""
    length = min(TILE, paths[0].end - paths[0].start)
    for p in range(len(paths) + loop.fit_dc):
        real, imaginary = work.ramps[0, p], work.ramps[1, p]
        step = phasor(paths[p].frequency if p < len(paths) else loop.dc_frequency)
        real[0], imaginary[0], done = 1.0, 0.0, 1
        while done < length:
            a, b = np.float32(step.real), np.float32(step.imag)
            next_real, next_imaginary = real[done:], imaginary[done:]
            for i in range(done):
                next_real[i] = real[i] * a - imaginary[i] * b
                next_imaginary[i] = real[i] * b + imaginary[i] * a
            done, step = 2 * done, step * step


@inner
def _position(loop: LoopConfig, path: Any, n: int) -> float:
    """Where in its period the path is at sample n, from the pilot's onset."""
    sent = n - loop.onset - path.trial_delay - path.drift * (n - path.centre)
    return float(max(sent - math.floor(sent / loop.period) * loop.period, 0.0))


@inner
def _carrier(path: Any, n: int) -> complex:
    time = n - path.centre
    return phasor(path.trial_phase + time * (path.frequency + 0.5 * path.doppler_rate * time))


@inner
def _tile_length(loop: LoopConfig, paths: Array, n: int, end: int) -> tuple[int, bool]:
    """The samples from n in which no path changes rows or passes its gate, and whether any is on."""
    count, any_on, steps = float(min(TILE, end - n)), False, loop.table.shape[1] - 1
    for p in range(len(paths)):
        position, drift = _position(loop, paths[p], n), paths[p].drift
        if loop.gate < loop.period:
            edge = loop.gate if position < loop.gate else loop.period
            count = min(count, np.ceil((edge - position) / (1 - drift)))
        if position < loop.gate or loop.gate >= loop.period:
            any_on, between = True, position * steps - math.floor(position * steps)
            room = _OVERSHOOT + (between if drift > 0 else 1 - between)
            count = min(count, 1 + room / max(abs(drift) * steps, 1e-12))
    return max(int(count), 1), any_on


@inner
def _render(loop: LoopConfig, work: Work, paths: Array, n: int, count: int) -> None:
    """Each path and its slopes, and DC, over one tile."""
    steps, number = loop.table.shape[1] - 1, len(paths)
    for p in range(number):
        path, vectors = paths[p], work.vectors
        by_delay, by_frequency = number + loop.fit_dc + p, 2 * number + loop.fit_dc + p
        value_re, value_im = vectors[0, p], vectors[1, p]
        delay_re, delay_im = vectors[0, by_delay], vectors[1, by_delay]
        rotor_re, rotor_im = vectors[0, by_frequency], vectors[1, by_frequency]
        position, carrier = _position(loop, path, n), _carrier(path, n)
        if position >= loop.gate and loop.gate < loop.period:
            position, carrier = 0.0, 0j
        fine = int(position * steps)
        column, row = fine // steps, fine % steps
        early_re, early_im = loop.table[0, row, column:], loop.table[1, row, column:]
        late_re, late_im = loop.table[0, row + 1, column:], loop.table[1, row + 1, column:]
        ramp_re, ramp_im = work.ramps[0, p], work.ramps[1, p]
        between, creep = np.float32(position * steps - fine), np.float32(-path.drift * steps)
        a, b, scale = np.float32(carrier.real), np.float32(carrier.imag), np.float32(-steps)
        # The slope by frequency is in cycles per slice, which keeps single precision in range.
        tick = np.float32(2 * math.pi / (path.end - path.start))
        time = np.float32(n - path.centre)
        # Separate loops, since the compiler gives up on checking many arrays for overlap.
        for i in range(count):
            rotor_re[i], rotor_im[i] = ramp_re[i] * a - ramp_im[i] * b, ramp_re[i] * b + ramp_im[i] * a
        for i in range(count):
            re, im = (late_re[i] - early_re[i]) * scale, (late_im[i] - early_im[i]) * scale
            delay_re[i], delay_im[i] = (
                re * rotor_re[i] - im * rotor_im[i],
                re * rotor_im[i] + im * rotor_re[i],
            )
        for i in range(count):
            weight = between + creep * np.float32(np.int32(i))
            re = early_re[i] + weight * (late_re[i] - early_re[i])
            im = early_im[i] + weight * (late_im[i] - early_im[i])
            value_re[i], value_im[i] = (
                re * rotor_re[i] - im * rotor_im[i],
                re * rotor_im[i] + im * rotor_re[i],
            )
        for i in range(count):
            weight = (time + np.float32(np.int32(i))) * tick
            rotor_re[i], rotor_im[i] = -weight * value_im[i], weight * value_re[i]
    if loop.fit_dc:
        carrier = phasor(loop.dc_frequency * n)
        a, b = np.float32(carrier.real), np.float32(carrier.imag)
        ramp_re, ramp_im = work.ramps[0, number], work.ramps[1, number]
        value_re, value_im = work.vectors[0, number], work.vectors[1, number]
        for i in range(count):
            value_re[i], value_im[i] = ramp_re[i] * a - ramp_im[i] * b, ramp_re[i] * b + ramp_im[i] * a


@inner
def _load(work: Work, vector: int, samples: Array, first: int, count: int) -> None:
    real, imaginary, source = work.vectors[0, vector], work.vectors[1, vector], samples[first:]
    for i in range(count):
        real[i], imaginary[i] = source[i].real, source[i].imag


@inner
def correlate(loop: LoopConfig, work: Work, paths: Array, samples: Array, first: int) -> int:
    """Fill the upper triangle of each piece's Gram matrix. Returns the number of samples used."""
    size, pieces, used = 3 * len(paths) + loop.fit_dc + 1, piece_count(loop, paths[0].periods), 0
    vectors = work.vectors
    set_ramps(loop, work, paths)
    for piece in range(pieces):
        gram = work.pieces[piece]
        for row in range(size):
            for column in range(row, size):
                gram[row, column] = 0
        n, end = piece_start(loop, paths[0], piece, pieces), piece_start(loop, paths[0], piece + 1, pieces)
        while n < end:
            count, any_on = _tile_length(loop, paths, n, end)
            if any_on:
                _render(loop, work, paths, n, count)
                _load(work, size - 1, samples, n - first, count)
                # Whole SIMD words leave no slow scalar tail.
                padded = (count + 31) // 32 * 32
                for row in range(size):
                    tail_re, tail_im = vectors[0, row, count:], vectors[1, row, count:]
                    for i in range(padded - count):
                        tail_re[i] = tail_im[i] = _ZERO
                for row in range(size):
                    a, b = vectors[0, row], vectors[1, row]
                    for column in range(row, size):
                        c, d = vectors[0, column], vectors[1, column]
                        real = imaginary = _ZERO
                        for i in range(padded):
                            real += a[i] * c[i] + b[i] * d[i]
                            imaginary += a[i] * d[i] - b[i] * c[i]
                        gram[row, column] += complex(real, imaginary)
                used += count
            n += count
    return used


@entry
def subtract(
    loop: LoopConfig,
    work: Work,
    slices: Array,
    samples: Array,
    first: int,
    left: Array,
    sums: Array,
    weights: Array,
) -> tuple[float, int]:
    """Take the fitted paths out of the samples of each usable slice. Returns the energy left and its count.

    Unless they are empty, `left` gets what is left, at the indices of `samples`; and `sums` and `weights` get
    it and the strongest path's power, against that path's gain and in bins over its period.
    """
    number, energy, used = slices.shape[1], 0.0, 0
    size, bins = 3 * number + loop.fit_dc + 1, len(sums)
    real, imaginary = work.vectors[0, size - 1], work.vectors[1, size - 1]
    for index in range(len(slices)):
        paths = slices[index]
        strongest = paths[0]
        pieces = piece_count(loop, strongest.periods) if strongest.used else 0
        set_ramps(loop, work, paths)
        for piece in range(pieces):
            sign = -1.0 if strongest.signs >> piece & 1 else 1.0
            n, end = (
                piece_start(loop, strongest, piece, pieces),
                piece_start(loop, strongest, piece + 1, pieces),
            )
            while n < end:
                count, any_on = _tile_length(loop, paths, n, end)
                if any_on:
                    _render(loop, work, paths, n, count)
                    _load(work, size - 1, samples, n - first, count)
                    for vector in range(2 * number + loop.fit_dc):
                        if vector < number:
                            level = sign * paths[vector].gain
                        elif vector < number + loop.fit_dc:
                            level = strongest.dc
                        else:
                            path = paths[vector - number - loop.fit_dc]
                            level = sign * path.gain * (path.delay - path.trial_delay)
                        a, b = np.float32(level.real), np.float32(level.imag)
                        c, d = work.vectors[0, vector], work.vectors[1, vector]
                        for i in range(count):
                            real[i] -= a * c[i] - b * d[i]
                            imaginary[i] -= a * d[i] + b * c[i]
                    part = _ZERO
                    for i in range(count):
                        part += real[i] * real[i] + imaginary[i] * imaginary[i]
                    energy, used = energy + float(part), used + count
                    if len(left):
                        target = left[n - first :]
                        for i in range(count):
                            target[i] = complex(real[i], imaginary[i])
                    if bins:
                        _spread(loop, work, strongest, sign, n, count, real, imaginary, sums, weights)
                n += count
    return energy, used


@inner
def _spread(
    loop: LoopConfig,
    work: Work,
    strongest: Any,
    sign: float,
    n: int,
    count: int,
    real: Array,
    imaginary: Array,
    sums: Array,
    weights: Array,
) -> None:
    """Share each sample between the two nearest bins."""
    bins, position = len(sums), _position(loop, strongest, n)
    if position >= loop.gate and loop.gate < loop.period:
        return
    back = (sign * strongest.gain * _carrier(strongest, n)).conjugate()
    power = strongest.gain.real**2 + strongest.gain.imag**2
    place, step = position / loop.cycle * bins, (1 - strongest.drift) / loop.cycle * bins
    for i in range(count):
        value = complex(real[i], imaginary[i]) * complex(work.ramps[0, 0, i], -work.ramps[1, 0, i]) * back
        while place >= bins:
            place -= bins
        below = int(place)
        above, upper = below + 1 if below + 1 < bins else 0, place - below
        sums[below] += value * (1 - upper)
        sums[above] += value * upper
        weights[below] += power * (1 - upper)
        weights[above] += power * upper
        place += step
