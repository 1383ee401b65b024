"""The paper's design: the top eigenvector of Γ, the weighted expected information, never formed."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ddsdr.design.band import usable_harmonics
from ddsdr.design.sensitivity import sensitivities
from ddsdr.model.arrays import Array
from ddsdr.model.fourier import harmonic_numbers, turn
from ddsdr.model.scenario import Scenario

Operator = Callable[[Array], Array]

_EXACT_VALUES = 2**20
_MOST_STEPS = 3000
_KEPT_VALUES = 2**23


def eigen_coefficients(scenario: Scenario, tolerance: float = 1e-9) -> Array:
    """The unit vector that maximizes tr(M'·J_D), with M' = diag(w·στ², (1−w)·σν²)."""
    usable = usable_harmonics(scenario)
    numbers = harmonic_numbers(usable.size)
    # A real waveform with no other symmetry. Where eigenvalues tie, it shares the power between both band
    # edges; one edge alone would be as good with the gain known, and useless without.
    start = usable * turn(np.sqrt(2) * numbers * np.abs(numbers) + numbers / np.e)
    return top_eigenvector(information_operator(scenario), start, tolerance)


def information_operator(scenario: Scenario) -> Operator:
    """c ↦ Γc on the usable harmonics, so that cᴴΓc = tr(M'·J_D) per unit of SNR."""
    usable, batches = usable_harmonics(scenario), sensitivities(scenario, _EXACT_VALUES)
    shares = 2 * np.array([scenario.delay_weight, 1 - scenario.delay_weight])

    def apply(coefficients: Array) -> Array:
        total = np.zeros(usable.size, complex)
        for batch in batches:
            rows = batch(coefficients)
            rows[:, 0] = 0
            rows[:, 1:] = batch.weigh(rows[:, 1:]) * np.outer(batch.weights, shares)[..., None]
            total += batch.adjoint(rows)
        return total * usable

    return apply


def top_eigenvector(apply: Operator, start: Array, tolerance: float) -> Array:
    """The part of `start` in a Hermitian operator's top eigenspace, at unit norm.

    That fixes the phase, and the choice among tied eigenvalues, which LAPACK and ARPACK leave to chance.
    A spectrum too crowded to resolve gives a mix of vectors whose eigenvalues all but tie.
    """
    kept: list[Array] = []
    diagonal: list[float] = []
    beside: list[float] = []
    for step, (vector, alpha, beta) in enumerate(_lanczos(apply, start), 1):
        if step * start.size <= _KEPT_VALUES:
            kept.append(vector)
        diagonal.append(alpha)
        if step % (1 + step // 50) == 0 or step == _MOST_STEPS or beta <= tolerance * max(diagonal):
            value, mix = _top_pair(diagonal, beside)
            if beta * abs(mix[-1]) <= tolerance * value or step == _MOST_STEPS:
                break
        beside.append(beta)
    # A basis too large to keep is cheaper to make again.
    basis = kept if len(kept) == mix.size else (vector for vector, _, _ in _lanczos(apply, start))
    total = np.zeros(start.size, complex)
    for share, vector in zip(mix * np.copysign(1, mix[0]), basis, strict=False):
        total += share * vector
    return total / np.linalg.norm(total)


def _top_pair(diagonal: list[float], beside: list[float]) -> tuple[float, Array]:
    if not beside:
        return diagonal[0], np.ones(1)
    last = len(beside)
    values, vectors = eigh_tridiagonal(diagonal, beside, select="i", select_range=(last, last))
    return values[0], vectors[:, 0]


def _lanczos(apply: Operator, start: Array) -> Iterator[tuple[Array, float, float]]:
    """Basis vectors and the tridiagonal's entries. Orthogonality lasts until the top pair has converged."""
    vector, previous, beta = start / np.linalg.norm(start), np.zeros_like(start), 0.0
    while True:
        image = apply(vector) - beta * previous
        alpha = float(np.vdot(vector, image).real)
        image -= alpha * vector
        beta = float(np.linalg.norm(image))
        yield vector, alpha, beta
        vector, previous = image / beta, vector
