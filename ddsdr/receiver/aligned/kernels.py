"""ML-MAP in many aligned windows, compiled: a grid and Newton steps on each window's polynomial."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver.aligned.basis import Basis
from ddsdr.receiver.compiled import entry, inner
from ddsdr.receiver.fit.likelihood import RESIDUAL_FLOOR

RESULT = np.dtype(
    [
        ("x", "f8"),  # delay and Doppler, in the basis's units
        ("y", "f8"),
        ("x_variance", "f8"),
        ("y_variance", "f8"),
        ("gain", "c16"),
        ("noise", "f8"),  # N0
        ("explained", "f8"),  # of yᴴWy
        ("at_edge", "i8"),  # of the box, so that a higher peak may lie outside
    ]
)
_NEXT = np.uint64(1)  # unsigned indices spare the check for negative ones


class Scratch(NamedTuple):
    """Scratch space."""

    window: Array  # its samples, without DC
    partial: Array  # the projection of a few of them, in single precision
    sums: Array  # the correlation's Chebyshev coefficients: (real | imaginary, term)
    table: Array  # T, T' and T'' at x, and the same at y
    grid: Array  # the start grid, and four rows to search it


def workspace(basis: Basis) -> Scratch:
    length, _, count = basis.terms.shape
    longest = max(*basis.energy.shape, basis.grid_x.shape[1], basis.grid_y.shape[1], 2)
    return Scratch(
        np.empty(length, np.complex64),
        np.empty((2, count), np.float32),
        np.empty((2, count)),
        np.empty((6, longest)),
        np.empty((len(basis.grid_weight) + 4, max(basis.grid_weight.shape[1], basis.grid_x.shape[1]))),
    )


@inner
def _load(samples: Array, first: int, dc: Array, white: float, weights: Array, window: Array) -> float:
    """Copy one window, without its DC, and return yᴴWy where that is cheap."""
    length = len(window)
    for n in range(length):
        window[n] = samples[first + n]
    if len(dc):
        level = 0j
        for n in range(length):
            level += dc[n].conjugate() * window[n]
        for n in range(length):
            window[n] -= level * dc[n]
    total = 0.0
    if white > 0:
        for n in range(length):
            total += np.float64(window[n].real) ** 2 + np.float64(window[n].imag) ** 2
        return total * white
    for n in range(len(weights)):
        row = 0j
        for m in range(n):
            row += weights[n, m] * window[m]
        total += ((2 * row + weights[n, n] * window[n]) * window[n].conjugate()).real
    return total


@inner
def _project(window: Array, terms: Array, partial: Array, sums: Array) -> None:
    count, last = terms.shape[2], len(window)
    for i in range(count):
        sums[0, i] = sums[1, i] = 0.0
    # Short runs in single precision, added in double, so that rounding does not grow with the window.
    for run in range(0, last, 64):
        for i in range(count):
            partial[0, i] = partial[1, i] = 0.0
        end = min(run + 64, last)
        for n in range(run, end, 2):
            m = min(n + 1, end - 1)
            a, b = window[n].real, window[n].imag
            c, d = (window[m].real, window[m].imag) if m > n else (np.float32(0), np.float32(0))
            for i in range(count):
                p, q, r, s = terms[n, 0, i], terms[n, 1, i], terms[m, 0, i], terms[m, 1, i]
                partial[0, i] += a * p - b * q + c * r - d * s
                partial[1, i] += a * q + b * p + c * s + d * r
        for i in range(count):
            sums[0, i] += partial[0, i]
            sums[1, i] += partial[1, i]


@inner
def _chebyshev(x: float, table: Array, row: int, count: int) -> None:
    """T, T' and T'' at x, into three rows."""
    t0, t1, d0, d1, s0, s1 = 1.0, x, 0.0, 1.0, 0.0, 0.0
    for k in range(count):
        table[row, k], table[row + 1, k], table[row + 2, k] = t0, d0, s0
        t0, t1, d0, d1, s0, s1 = (
            t1,
            2 * x * t1 - t0,
            d1,
            2 * x * d1 + (2 * t1 - d0),
            s1,
            2 * x * s1 + (4 * d1 - s0),
        )


@inner
def _correlation(sums: Array, table: Array, x_terms: int, y_terms: int) -> tuple[complex, ...]:
    """c, cx, cy, cxx, cxy and cyy at the table's point."""
    c = cx = cy = cxx = cxy = cyy = 0j
    for q in range(y_terms):
        r0 = r1 = r2 = i0 = i1 = i2 = 0.0
        base = np.uint64(q * x_terms)
        for p in range(x_terms):
            re, im = sums[0, base + np.uint64(p)], sums[1, base + np.uint64(p)]
            r0, r1, r2 = r0 + re * table[0, p], r1 + re * table[1, p], r2 + re * table[2, p]
            i0, i1, i2 = i0 + im * table[0, p], i1 + im * table[1, p], i2 + im * table[2, p]
        t, d, s = table[3, q], table[4, q], table[5, q]
        c, cx, cxx = c + complex(r0 * t, i0 * t), cx + complex(r1 * t, i1 * t), cxx + complex(r2 * t, i2 * t)
        cy, cxy, cyy = (
            cy + complex(r0 * d, i0 * d),
            cxy + complex(r1 * d, i1 * d),
            cyy + complex(r0 * s, i0 * s),
        )
    return c, cx, cy, cxx, cxy, cyy


@inner
def _energy(energy: Array, table: Array) -> tuple[float, ...]:
    e = ex = ey = exx = exy = eyy = 0.0
    for q in range(energy.shape[0]):
        r0 = r1 = r2 = 0.0
        for p in range(energy.shape[1]):
            r0, r1, r2 = (
                r0 + energy[q, p] * table[0, p],
                r1 + energy[q, p] * table[1, p],
                r2 + energy[q, p] * table[2, p],
            )
        e, ex, exx = e + r0 * table[3, q], ex + r1 * table[3, q], exx + r2 * table[3, q]
        ey, exy, eyy = ey + r0 * table[4, q], exy + r1 * table[4, q], eyy + r0 * table[5, q]
    return max(e, 1e-9), ex, ey, exx, exy, eyy


@inner
def _dot(a: complex, b: complex) -> float:
    return a.real * b.real + a.imag * b.imag


@inner
def _climb(
    sums: Array,
    energy: Array,
    table: Array,
    shape: Any,
    total: float,
    freedom: float,
    x: float,
    y: float,
    prior: Any,
) -> tuple[float, float, float, float, complex, bool]:
    """Newton steps on S/N0 less the prior's penalty, with S = |c|²/e and N0 = (total − S)/freedom."""
    x_terms, y_terms, x_step, y_step = shape
    x_mean, y_mean, x_precision, y_precision = prior
    floor = RESIDUAL_FLOOR * total
    explained, gain, x_free, y_free = 0.0, 0j, True, True
    for attempt in range(40):
        _chebyshev(x, table, 0, max(x_terms, energy.shape[1]))
        _chebyshev(y, table, 3, max(y_terms, energy.shape[0]))
        c, cx, cy, cxx, cxy, cyy = _correlation(sums, table, x_terms, y_terms)
        e, ex, ey, exx, exy, eyy = _energy(energy, table)
        s = _dot(c, c) / e
        sx, sy = (2 * _dot(c, cx) - s * ex) / e, (2 * _dot(c, cy) - s * ey) / e
        sxx = (2 * (_dot(cx, cx) + _dot(c, cxx)) - 2 * sx * ex - s * exx) / e
        syy = (2 * (_dot(cy, cy) + _dot(c, cyy)) - 2 * sy * ey - s * eyy) / e
        sxy = (2 * (_dot(cx, cy) + _dot(c, cxy)) - sx * ey - sy * ex - s * exy) / e
        explained, dx, dy, promise = s, 0.0, 0.0, 0.0
        for _ in range(2):  # the second pass uses the N0 that the step will leave
            noise = max(total - explained, floor) / freedom
            gx, gy = sx - noise * x_precision * (x - x_mean), sy - noise * y_precision * (y - y_mean)
            hx, hy, hxy = noise * x_precision - sxx, noise * y_precision - syy, -sxy
            x_free = not ((x <= -1 and gx < 0) or (x >= 1 and gx > 0))
            y_free = not ((y <= -1 and gy < 0) or (y >= 1 and gy > 0))
            gx, gy = gx * x_free, gy * y_free
            if not (x_free and y_free and hx > 0 and hx * hy > 1.001 * hxy * hxy):
                hx, hy, hxy = abs(hx) + 1e-9 * total, abs(hy) + 1e-9 * total, 0.0
            determinant = hx * hy - hxy * hxy
            dx, dy = (hy * gx - hxy * gy) / determinant, (hx * gy - hxy * gx) / determinant
            # A shrinking limit ends the rare cycle around a sharp peak.
            shrink = max(1.0, max(abs(dx) / x_step, abs(dy) / y_step) * (1 + 0.25 * attempt))
            dx, dy = (
                min(max(x + dx / shrink, -1.0), 1.0) - x,
                min(max(y + dy / shrink, -1.0), 1.0) - y,
            )
            promise = (gx * dx + gy * dy) / noise
            explained = s + sx * dx + sy * dy + 0.5 * (sxx * dx * dx + syy * dy * dy) + sxy * dx * dy
        x, y = x + dx, y + dy
        gain = (c + cx * dx + cy * dy) * (1 / (e + ex * dx + ey * dy))
        if promise < 1e-3:
            break
    penalty = 0.5 * (x_precision * (x - x_mean) ** 2 + y_precision * (y - y_mean) ** 2)
    objective = -freedom * math.log(max(total - explained, floor)) - penalty
    return objective, x, y, explained, gain, not (x_free and y_free)


@inner
def _vertex(before: float, middle: float, after: float) -> float:
    if middle <= before or middle <= after:
        return 0.0
    return 0.5 * (after - before) / (2 * middle - before - after)


@inner
def _solve(
    basis: Basis,
    sums: Array,
    table: Array,
    grid: Array,
    total: float,
    prior: Any,
    out: Any,
) -> None:
    """ML-MAP inside the box, from each grid peak that could be highest."""
    grid_x, grid_y, grid_weight, information = (
        basis.grid_x,
        basis.grid_y,
        basis.grid_weight,
        basis.information,
    )
    x_terms, y_terms = grid_x.shape[1], grid_y.shape[1]
    y_points, x_points = grid_weight.shape
    x_step, y_step = 2 / (x_points - 1), 2 / (y_points - 1)
    real, imaginary, profile, where = y_points, y_points + 1, y_points + 2, y_points + 3
    highest = 0.0
    for j in range(y_points):
        for p in range(0, x_terms, 2):
            re = im = next_re = next_im = 0.0
            for q in range(y_terms):
                at, weight = np.uint64(q * x_terms + p), grid_y[np.uint64(j), q]
                re, next_re = re + sums[0, at] * weight, next_re + sums[0, at + _NEXT] * weight
                im, next_im = im + sums[1, at] * weight, next_im + sums[1, at + _NEXT] * weight
            grid[real, p], grid[real, p + 1], grid[imaginary, p], grid[imaginary, p + 1] = (
                re,
                next_re,
                im,
                next_im,
            )
        for i in range(x_points):
            re = im = 0.0
            for p in range(x_terms):
                re += grid[real, p] * grid_x[np.uint64(i), p]
                im += grid[imaginary, p] * grid_x[np.uint64(i), p]
            grid[j, i] = (re * re + im * im) * grid_weight[j, i]
            highest = max(highest, grid[j, i])

    noise = max(total - highest, RESIDUAL_FLOOR * total) / basis.freedom
    best = -np.inf
    for i in range(x_points):
        grid[profile, i] = -np.inf
        for j in range(y_points):
            penalty = (
                prior[2] * (i * x_step - 1 - prior[0]) ** 2 + prior[3] * (j * y_step - 1 - prior[1]) ** 2
            )
            if grid[j, i] - 0.5 * noise * penalty > grid[profile, i]:
                grid[profile, i], grid[where, i] = grid[j, i] - 0.5 * noise * penalty, j
        best = max(best, grid[profile, i])

    found = (-np.inf, 0.0, 0.0, 0.0, 0j, True)
    for i in range(x_points):
        value = grid[profile, i]
        rising, falling = (
            i == 0 or value > grid[profile, i - 1],
            i == x_points - 1 or value >= grid[profile, i + 1],
        )
        if rising and falling and value >= best - 0.3 * highest:
            shape = (x_terms, y_terms, x_step, y_step)
            j = int(grid[where, i])
            x, y = i * x_step - 1, j * y_step - 1
            # A parabola through the neighbours saves a Newton step.
            if 0 < i < x_points - 1:
                x += x_step * _vertex(grid[j, i - 1], grid[j, i], grid[j, i + 1])
            if 0 < j < y_points - 1:
                y += y_step * _vertex(grid[j - 1, i], grid[j, i], grid[j + 1, i])
            peak = _climb(sums, basis.energy, table, shape, total, basis.freedom, x, y, prior)
            if peak[0] > found[0]:
                found = peak

    _, x, y, explained, gain, at_edge = found
    noise = max(total - explained, RESIDUAL_FLOOR * total) / basis.freedom
    position = (x + 1) / 2 * (len(information) - 1)
    below = min(max(int(position), 0), len(information) - 2)
    upper, strength = position - below, _dot(gain, gain) / noise
    jxx = (
        strength * (information[below, 0] * (1 - upper) + information[below + 1, 0] * upper) + prior[2] + 1e-9
    )
    jxy = strength * (information[below, 1] * (1 - upper) + information[below + 1, 1] * upper)
    jyy = (
        strength * (information[below, 2] * (1 - upper) + information[below + 1, 2] * upper) + prior[3] + 1e-9
    )
    determinant = max(jxx * jyy - jxy * jxy, 1e-12 * jxx * jyy)
    out.x, out.y, out.x_variance, out.y_variance = x, y, jyy / determinant, jxx / determinant
    out.gain, out.noise, out.explained, out.at_edge = gain / basis.level, noise, explained, at_edge


@entry
def aligned(
    basis: Basis,
    work: Scratch,
    samples: Array,
    starts: Array,
    centres: Array,
    totals: Array,
    precision: Any,
    out: Array,
) -> None:
    """Estimate each window by itself, under a prior about x = `centres`. `totals` is yᴴWy, or empty."""
    for row in range(len(starts)):
        total = _load(samples, starts[row], basis.dc, basis.white, basis.weights, work.window)
        total = max(totals[row] if len(totals) else total, 1e-100)
        _project(work.window, basis.terms, work.partial, work.sums)
        prior = (centres[row], 0.0, precision[0], precision[1])
        _solve(basis, work.sums, work.table, work.grid, total, prior, out[row])
