"""The one model. Sender s's signal reaches recorder r, in metres of the wave's travel, at

    y_rs = e_s + b_r + d_rs(x) + Σ_q v_rs,q·n_q + noise.

e_s is the time of sending and b_r the recorder's clock, each with its radio's own delay. Both are free, so
only double differences count. d_rs is the distance, which holds the unknowns x. The n_q are errors of unit
variance that several links share, such as a tie's. Projecting e, b and n away leaves independent residuals of
unit variance, K·(y − d(x)). Doppler obeys the same equation in m/s.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddsdr.model.arrays import Array

_RANK = 1e-11  # of the largest singular value: what is under this is rounding


@dataclass(frozen=True)
class Observations:
    """Links along the last axis, for one epoch or, along a first axis, for many. A missing value is NaN.

    Attributes:
        shared: v, by link and then by q.
        free: by link, a column for each free term.
    """

    values: Array
    variances: Array
    shared: Array
    free: Array

    def __getitem__(self, epochs: slice | Array) -> Observations:
        return Observations(self.values[epochs], self.variances[epochs], self.shared[epochs], self.free)

    @property
    def whitener(self) -> Array:
        """K."""
        return self._projected[0]

    @property
    def dof(self) -> Array:
        """How many independent double differences there are."""
        return self._projected[1]

    def residuals(self, distances: Array | float = 0.0) -> Array:
        return apply(self.whitener, np.nan_to_num(self.values - distances))

    @cached_property
    def _projected(self) -> tuple[Array, Array]:
        present = np.isfinite(self.values)
        weights = present / np.sqrt(np.where(present, self.variances, 1.0))
        (links, free), shared = self.free.shape, self.shared.shape[-1]
        # Each shared error is one more unknown, and one more equation that says that it is about 0.
        terms = np.zeros((*weights.shape[:-1], links + shared, free + shared))
        terms[..., :links, :free] = weights[..., None] * self.free
        terms[..., :links, free:] = weights[..., None] * self.shared
        terms[..., links:, free:] = np.eye(shared)
        terms /= np.maximum(np.linalg.norm(terms, axis=-2, keepdims=True), np.finfo(float).tiny)
        basis, sizes, _ = np.linalg.svd(terms, full_matrices=False)
        counts = sizes > _RANK * sizes[..., :1]
        basis = basis * counts[..., None, :]
        projector = np.eye(links + shared) - basis @ basis.swapaxes(-1, -2)
        dof = present.sum(axis=-1) + shared - counts.sum(axis=-1)
        return projector[..., :links] * weights[..., None, :] * (dof > 0)[..., None, None], dof


def apply(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def inverse(jacobian: Array, vaguest: float) -> tuple[Array, Array]:
    """The least-squares gain and the covariance, for whitened residuals with this Jacobian.

    What the residuals leave open is not moved, and gets `vaguest` as its standard deviation.
    """
    rows, unknowns = jacobian.shape[-2:]
    padding = np.zeros((*jacobian.shape[:-2], max(0, unknowns - rows), unknowns))
    left, sizes, right = np.linalg.svd(np.concatenate([jacobian, padding], axis=-2), full_matrices=False)
    axes = right.swapaxes(-1, -2) / (sizes**2 + vaguest**-2)[..., None, :]
    return (axes * sizes[..., None, :]) @ left.swapaxes(-1, -2)[..., :rows], axes @ right


def one_unknown(observations: Observations, design: Array, known: Array | float = 0.0) -> tuple[Array, Array]:
    """x and its standard deviation where d = known + design·x; NaN where the links do not give it."""
    slopes = observations.whitener @ design
    information = np.where(observations.dof > 0, np.sum(slopes**2, axis=-1), np.nan)
    return np.sum(slopes * observations.residuals(known), axis=-1) / information, information**-0.5
