"""The pilot inside a small box of (τ, ν), as a few Chebyshev terms.

A window's correlation with the pilot is then a polynomial, whose coefficients are one matrix product away.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ddsdr.errors import InputError
from ddsdr.model.arrays import Array
from ddsdr.model.fourier import turn
from ddsdr.model.noise import DENSE_LENGTH
from ddsdr.receiver.fit.likelihood import Likelihood
from ddsdr.theory.bounds import without_gain

MAX_BASIS_SAMPLES = 2**19
_TOLERANCE = 1e-7


class Basis(NamedTuple):
    """What the compiled loops need. x = τ/delay_reach and y = (ν − centre)/doppler_reach span [−1, 1]."""

    terms: Array  # conj(W·v) for each sample: (length, real | imaginary, y term × x term), float32
    energy: Array  # vᴴWv: (y terms, x terms)
    grid_x: Array  # Chebyshev values at the start grid: (points, x terms)
    grid_y: Array  # (points, y terms)
    grid_weight: Array  # 1/energy there: (y points, x points)
    information: Array  # Jxx, Jxy, Jyy at unit gain and N0, along x
    weights: Array  # W, where it is neither white nor too large
    dc: Array  # DC's shape at unit norm, if it is fitted away
    white: float  # W's diagonal, or 0 if the noise is coloured
    freedom: float
    level: float  # v was divided by this
    delay_reach: float
    doppler_reach: float
    doppler_centre: float


def build_basis(window: Likelihood, delay_reach: float, doppler_reach: float) -> Basis:
    """The basis for |τ| ≤ delay_reach and |ν − window.doppler| ≤ doppler_reach."""
    sampling = window.sampling
    if sampling.length > MAX_BASIS_SAMPLES:
        raise InputError(
            f"a window of {sampling.length:,} samples is over the limit of {MAX_BASIS_SAMPLES:,}; "
            "use fewer coherent periods or a lower receiver rate"
        )
    x_terms = 4 * math.ceil(_terms_for(math.pi * window.width * delay_reach) / 4)
    y_terms = 2 * math.ceil(_terms_for(math.pi * sampling.duration * doppler_reach) / 2)
    series = _series(window, delay_reach, doppler_reach, x_terms, y_terms)
    level = math.sqrt(window.energy(series[0]) + window.energy(series[1:x_terms]).sum() / 2)
    terms, gram = _weighed_terms(window, series, level)

    def gram_at(x: Array, y: Array, slopes: bool) -> Array:
        rows = [np.kron(_values(y, y_terms), _values(x, x_terms))]
        if slopes:
            rows += [
                np.kron(_values(y, y_terms), _slopes(x, x_terms)),
                np.kron(_slopes(y, y_terms), _values(x, x_terms)),
            ]
        stacked = np.stack(rows, axis=1)
        return np.asarray(
            (stacked.reshape(-1, len(gram)) @ gram).reshape(stacked.shape) @ stacked.swapaxes(1, 2)
        )

    (x_nodes, x_fit), (y_nodes, y_fit) = _nodes(2 * x_terms), _nodes(2 * y_terms)
    energy = y_fit @ gram_at(x_nodes, y_nodes, False).real.reshape(y_nodes.size, -1) @ x_fit.T
    rows, columns = np.nonzero(np.abs(energy) > _TOLERANCE * np.abs(energy).max())
    energy = np.ascontiguousarray(energy[: rows.max() + 1, : columns.max() + 1])

    x_points = np.linspace(-1, 1, 2 * math.ceil(8 * window.width * delay_reach) + 1)
    y_points = np.linspace(-1, 1, 2 * math.ceil(3.3 * sampling.duration * doppler_reach) + 1)
    grid_energy = _values(y_points, len(energy)) @ energy @ _values(x_points, energy.shape[1]).T
    information = without_gain(gram_at(np.linspace(-1, 1, 4 * x_points.size), np.zeros(1), True))
    white = sampling.weights.white
    dense = not white and sampling.length <= DENSE_LENGTH
    return Basis(
        terms=terms,
        energy=energy,
        grid_x=np.ascontiguousarray(_values(x_points, x_terms)),
        grid_y=np.ascontiguousarray(_values(y_points, y_terms)),
        grid_weight=1 / np.maximum(grid_energy, 1e-6),
        information=np.ascontiguousarray(information.reshape(-1, 4)[:, [0, 1, 3]]),
        weights=np.ascontiguousarray(window.weigh(np.eye(sampling.length, dtype=complex)).T)
        if dense
        else np.zeros((0, 0), complex),
        dc=np.zeros(0, complex)
        if window.dc_frequency is None
        else window.dc_shape / math.sqrt(sampling.length),
        white=1 / sampling.weights.variance if white else 0.0,
        freedom=max(window.freedom - 2.0, 1.0),
        level=level,
        delay_reach=float(delay_reach),
        doppler_reach=float(doppler_reach),
        doppler_centre=float(window.doppler),
    )


def _terms_for(phase: float) -> int:
    """Terms that hold exp(j·phase·x) on [−1, 1], from the bound on their Bessel coefficients."""
    count = 3
    while math.log(2) + count * math.log(phase / 2) - math.lgamma(count + 1) > math.log(2 * _TOLERANCE):
        count += 1
    return count


def _nodes(count: int) -> tuple[Array, Array]:
    """Chebyshev nodes, and the matrix from values there to coefficients."""
    nodes = chebyshev.chebpts1(count)
    return nodes, np.linalg.inv(_values(nodes, count))


def _values(points: Array, count: int) -> Array:
    return np.asarray(chebyshev.chebvander(points, count - 1))


def _slopes(points: Array, count: int) -> Array:
    return np.asarray(_values(points, count - 1) @ chebyshev.chebder(np.eye(count)))


def _series(
    window: Likelihood, delay_reach: float, doppler_reach: float, x_terms: int, y_terms: int
) -> Array:
    (x_nodes, x_fit), (y_nodes, y_fit) = _nodes(x_terms), _nodes(y_terms)
    delays, dopplers = x_nodes * delay_reach, window.doppler + y_nodes * doppler_reach
    series = np.empty((y_terms, x_terms, window.sampling.length), np.complex64)
    if window.sampling.receive_filter is None:  # then delay and Doppler separate
        by_delay = x_fit @ window.signal(delays, 0.0)
        for term, by_doppler in enumerate(y_fit @ turn(np.outer(dopplers, window.sampling.times))):
            series[term] = by_delay * by_doppler
    else:
        for node, doppler in enumerate(dopplers):
            series[node] = x_fit @ window.signal(delays, doppler)
        for term in range(x_terms):
            series[:, term] = y_fit @ series[:, term]
    return series.reshape(x_terms * y_terms, -1)


def _weighed_terms(window: Likelihood, series: Array, level: float) -> tuple[Array, Array]:
    """The projection's rows and the series' Gram matrix, a few at a time to keep long windows small."""
    count, length = series.shape
    terms = np.empty((length, 2, count), np.float32)
    batch = max(1, 2**20 // length)
    for first in range(0, count, batch):
        weighed = window.weigh(series[first : first + batch].astype(complex)).T / level
        terms[:, 0, first : first + batch] = weighed.real
        terms[:, 1, first : first + batch] = -weighed.imag
    gram = np.zeros((count, count), complex)
    for first in range(0, length, 2048):
        part = terms[first : first + 2048].astype(float)
        gram += (series[:, first : first + 2048] @ (part[:, 0] + 1j * part[:, 1])).conj() / level
    return terms, gram
