"""One slice's maximum-likelihood fit: data bits, then gains, DC, delays and frequencies together.

The columns of A are each path's replica, and those of D its slopes by delay and by frequency, times its gain.
One Gauss-Newton step from the prediction, with the gains projected out, is

    Re(Dᴴ·P·D)·step = Re(Dᴴ·P·y),    P = I − A·(AᴴA)⁻¹·Aᴴ,

and 2·Re(Dᴴ·P·D)/N0 is the Fisher information (Kay, Fundamentals of Statistical Signal Processing: Estimation
Theory). Gauss-Jordan elimination of the correlator's Gram matrix gives both.
"""

from __future__ import annotations

import math

from ddsdr.model.arrays import Array
from ddsdr.receiver.compiled import inner
from ddsdr.receiver.fit.likelihood import RESIDUAL_FLOOR
from ddsdr.receiver.loop.correlate import piece_count
from ddsdr.receiver.loop.state import LoopConfig, LoopState, Work
from ddsdr.receiver.probabilities import DATA_BIT_LLR, SURE_SIGMAS

_PHASES = 8
_USUAL_NOISE = 0.9  # of the running mean: the least that a slice's errors rest on


@inner
def best_signs(prompts: Array, count: int) -> float:
    """The likeliest signs of `count` pieces of unknown common phase (Viterbi), and their log-likelihood."""
    real, imaginary, margins, signs = prompts[0], prompts[1], prompts[2], prompts[3]
    cost, best = DATA_BIT_LLR + math.log(count), -math.inf
    total_re = total_im = loose = 0.0
    for m in range(count):
        total_re, total_im, signs[m] = total_re + real[m], total_im + imaginary[m], 1.0
        loose += math.sqrt(real[m] ** 2 + imaginary[m] ** 2)
    plain = math.sqrt(total_re**2 + total_im**2)
    if loose - cost <= plain:
        return plain
    for phase in range(_PHASES):
        cosine, sine = math.cos(math.pi * phase / _PHASES), math.sin(math.pi * phase / _PHASES)
        plus = minus = 0.0
        for m in range(count):
            match = real[m] * cosine + imaginary[m] * sine
            plus, minus = max(plus, minus - cost) + match, max(minus, plus - cost) - match
            margins[m] = plus - minus
        if max(plus, minus) > best:
            best, sign = max(plus, minus), 1.0 if plus >= minus else -1.0
            for m in range(count - 1, -1, -1):
                sign = -sign if sign * margins[m] < -cost else sign
                signs[m] = sign
    total_re = total_im = flips = 0.0
    for m in range(count):
        total_re, total_im = total_re + signs[m] * real[m], total_im + signs[m] * imaginary[m]
        flips += m > 0 and signs[m] != signs[m - 1]
    return math.sqrt(total_re**2 + total_im**2) - cost * flips


@inner
def set_prompts(loop: LoopConfig, work: Work, state: LoopState, number: int, pieces: int) -> None:
    """The strongest path's correlation in each piece, as a log-likelihood."""
    status = state.status[0]
    weight = 2 * math.sqrt(state.paths[0].power) / (status.noise * loop.colour)
    for m in range(pieces):
        prompt = work.pieces[m, 0, 3 * number + loop.fit_dc]
        if loop.fit_dc:
            prompt -= work.pieces[m, 0, number] * status.dc
        work.prompts[0, m], work.prompts[1, m] = prompt.real * weight, prompt.imag * weight


@inner
def _sum_pieces(loop: LoopConfig, work: Work, state: LoopState, paths: Array) -> None:
    number, gram = len(paths), work.gram
    size, pieces, signs = 3 * number + loop.fit_dc + 1, piece_count(loop, paths[0].periods), 0
    if pieces > 1:
        set_prompts(loop, work, state, number, pieces)
        best_signs(work.prompts, pieces)
        for m in range(pieces):
            signs |= int(work.prompts[3, m] != work.prompts[3, 0]) << m
    for p in range(number):
        paths[p].signs = signs
    for row in range(size):
        for column in range(row, size):
            # The signs belong to the pilot, not to DC or the samples.
            plain_row = row == size - 1 or (loop.fit_dc and row == number)
            plain_column = column == size - 1 or (loop.fit_dc and column == number)
            flips, total = signs if plain_row != plain_column else 0, 0j
            for m in range(pieces):
                total += -work.pieces[m, row, column] if flips >> m & 1 else work.pieces[m, row, column]
            gram[column, row], gram[row, column] = total.conjugate(), total


@inner
def _eliminate(matrix: Array, size: int, pivot: int) -> bool:
    """Fit one column away. Its row becomes its coefficients, and eliminated columns hold the inverse.

    Returns False if the earlier columns leave nothing of this one. It is then left out of the fit.
    """
    regular = matrix[pivot, pivot].real > 0
    scale = 1 / max(matrix[pivot, pivot].real, 1e-300) if regular else 1e-30
    for column in range(size):
        matrix[pivot, column] *= scale
    for row in range(size):
        if row != pivot:
            factor = matrix[row, pivot]
            for column in range(size):
                matrix[row, column] -= factor * matrix[pivot, column]
            matrix[row, pivot] = -factor * scale
    matrix[pivot, pivot] = scale
    return bool(regular)


@inner
def solve(loop: LoopConfig, work: Work, state: LoopState, paths: Array, count: int) -> bool:
    """Fill in each path's fit from the pieces' Gram matrices, over `count` samples.

    Returns False if two paths lie too close together for single precision to resolve them.
    """
    regular = True
    _sum_pieces(loop, work, state, paths)
    number, gram, system = len(paths), work.gram, work.system
    gains, last, length = number + loop.fit_dc, 3 * number + loop.fit_dc, paths[0].end - paths[0].start
    floor = max(RESIDUAL_FLOOR * gram[last, last].real, 1e-200)
    for p in range(gains):
        if p < number:
            paths[p].energy = gram[p, p].real
        gram[p, p] += 1e-7 * gram[p, p].real + 1e-30  # two paths that meet must not make it singular
    for p in range(gains):
        regular &= _eliminate(gram, last + 1, p)

    freedom = max(count - (gains + number) * loop.colour, 1.0)
    rough_noise = max(gram[last, last].real, floor) / freedom
    for a in range(2 * number):
        left = gram[a % number, last].conjugate()
        for b in range(2 * number):
            system[a, b] = (left * gram[gains + a, gains + b] * gram[b % number, last]).real
        system[a, 2 * number] = system[2 * number, a] = (left * gram[gains + a, last]).real
        # A prior of one cell, in delay or frequency, holds a path that has faded.
        system[a, a] += 0.5 * rough_noise / (loop.cell if a < number else loop.period / loop.gate) ** 2
    system[2 * number, 2 * number] = gram[last, last].real

    for p in range(number):
        regular &= _eliminate(system, 2 * number + 1, p)
    for p in range(number):
        path = paths[p]
        path.gain, path.dc = gram[p, last], gram[number, last] if loop.fit_dc else 0j
        path.delay, path.delay_weight = path.trial_delay + system[p, 2 * number], 2 / system[p, p]
        path.coupling = -system[p, number + p] * length
        # The gain at the fitted delays, and how much of their error it takes on.
        gain, borrowed = path.gain, 0.0
        for q in range(number):
            change = gram[p, gains + q] * gram[q, last]
            gain -= change * system[q, 2 * number]
            borrowed += (change * path.gain.conjugate()).imag ** 2 * system[q, q]
        power = max(path.gain.real**2 + path.gain.imag**2, 1e-100)
        path.power, path.en0 = gain.real**2 + gain.imag**2, power / gram[p, p].real
        path.angle = math.atan2(gain.imag, gain.real) / (2 * math.pi)
        trusted = math.sqrt(power * min(power, state.paths[p].power + 1e-100))
        path.phase_weight = 8 * math.pi**2 / (gram[p, p].real / trusted + borrowed / power**2)
    for p in range(number):
        regular &= _eliminate(system, 2 * number + 1, number + p)

    noise = max(system[2 * number, 2 * number], floor) / freedom
    # A short slice knows its noise poorly, and one that is low by chance would state too small an error.
    likely = max(
        noise, min(_USUAL_NOISE * state.status[0].noise, (1 + SURE_SIGMAS / math.sqrt(freedom)) * noise)
    )
    for p in range(number):
        path = paths[p]
        path.own_frequency = path.frequency + system[number + p, 2 * number] / length
        path.own_weight = 2 * length**2 / (system[number + p, number + p] * likely * loop.colour)
        path.delay_weight /= likely * loop.delay_colour
        path.phase_weight /= likely * loop.colour
        path.en0 /= noise * loop.colour
        path.noise = noise
    return regular
