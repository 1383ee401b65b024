"""Joint ML-MAP refinement of any number of paths, anywhere in the period.

The gains have a closed form at any delays and Doppler shifts, so Gauss-Newton runs over those alone: variable
projection (Golub and Pereyra, 1973). The step is J⁻¹·gradient, where J is the Fisher information plus the
prior's, and J⁻¹ is also the estimate's covariance.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver.fit.likelihood import RESIDUAL_FLOOR, Model

_BATCH_VALUES = 2**19
_MOST_STEPS = 30
_LONGEST_STEP = 0.2  # in resolution cells


@dataclass
class Fit:
    """One fit for each problem along the first axis.

    `points` is (τ, ν) for each path and `variances` matches it; `gains` is (segments, paths).
    `energy` and `residual` are yᴴWy before and after the fit, and `noise` is N0.
    """

    points: Array
    variances: Array
    gains: Array
    energy: Array
    residual: Array
    noise: Array
    objective: Array

    def __getitem__(self, index: Array | slice) -> Fit:
        return Fit(*(getattr(self, field.name)[index] for field in fields(self)))

    def __setitem__(self, index: Array | slice, other: Fit) -> None:
        for field in fields(self):
            getattr(self, field.name)[index] = getattr(other, field.name)


def refine(
    window: Model,
    samples: Array,
    points: Array,
    *,
    centres: Array | None = None,
    precision: Array | None = None,
    offsets: Array | None = None,
    max_doppler: float = np.inf,
    tolerance: float = 2e-5,
) -> Fit:
    """Climb from `points` (problems, paths, 2) on `samples` (problems, segments, length).

    Segments share τ and ν, each with a gain of its own and its τ moved by `offsets`. The prior is Gaussian
    about `centres`. N0 is fitted too, so the objective is −freedom·ln(residual) less the prior's penalty.
    It stops when a step's squared length in standard deviations is under `tolerance`.
    """
    scale = np.array([1 / window.width, 1 / window.duration])
    problem = _Problem(
        window,
        scale,
        np.tile((np.zeros(2) if precision is None else precision) * scale**2, points.shape[1]),
        np.zeros(samples.shape[1]) if offsets is None else offsets,
        max_doppler,
        tolerance,
    )
    centres = np.zeros(points.shape) if centres is None else centres
    batch = max(
        1,
        _BATCH_VALUES // (points.shape[1] * samples.shape[1] * (samples.shape[2] + window.harmonics.size)),
    )
    parts = [
        problem.climb(*(values[first : first + batch] for values in (samples, points, centres)))
        for first in range(0, len(points), batch)
    ]
    return Fit(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Fit)))


@dataclass(frozen=True)
class _Problem:
    window: Model
    scale: Array
    precision: Array
    offsets: Array
    max_doppler: float
    tolerance: float

    def climb(self, samples: Array, points: Array, centres: Array) -> Fit:
        weighed, energy = self.window.observe(samples)
        energy = np.maximum(energy, 1e-300)
        best, step, promise = self._evaluate(weighed, energy, points.astype(float), centres)
        for _ in range(_MOST_STEPS):
            active = np.flatnonzero(promise > self.tolerance)
            if not active.size:
                break
            trial, next_step, next_promise = self._evaluate(
                weighed[active], energy[active], best.points[active] + step[active], centres[active]
            )
            better = trial.objective >= best.objective[active]
            best[active[better]] = trial[better]
            step[active] = np.where(better[:, None, None], next_step, step[active] / 3)
            promise[active] = np.where(better, next_promise, promise[active] / 9)
        return best

    def _evaluate(
        self, weighed: Array, energy: Array, points: Array, centres: Array
    ) -> tuple[Fit, Array, Array]:
        """The fit at `points`, the next step, and that step's squared length in standard deviations."""
        count, paths = points.shape[:2]
        rows = self.window.derivatives(points[:, None, :, 0] + self.offsets[:, None], points[:, None, :, 1])
        rows[..., 1:, :] *= self.scale[:, None]
        rows = rows.reshape(count, len(self.offsets), 3 * paths, -1)
        conjugate = rows.conj()
        gram = conjugate @ self.window.weigh(rows).swapaxes(-1, -2)
        match = conjugate @ weighed[..., None]
        values = np.arange(0, 3 * paths, 3)
        slopes = (values[:, None] + (1, 2)).ravel()

        overlap = gram[..., values[:, None], values]
        # The small ridge keeps two paths that meet from making the system singular.
        ridge = 1e-12 * np.abs(overlap).max(axis=(-1, -2), keepdims=True) + 1e-300
        inverse = np.linalg.inv(overlap + ridge * np.eye(paths))
        gains = inverse @ match[..., values, :]
        explained = (gains.conj() * match[..., values, :]).real.sum(axis=(1, 2, 3))
        residual = np.maximum(energy - explained, RESIDUAL_FLOOR * energy)
        freedom = max(len(self.offsets) * (self.window.freedom - paths) - paths, 1.0)
        noise = residual / freedom

        cross = gram[..., slopes[:, None], values]
        each = np.repeat(gains, 2, axis=-2)
        left = gram[..., slopes[:, None], slopes] - cross @ inverse @ cross.conj().swapaxes(-1, -2)
        information = 2 * (each.conj() * left * each.swapaxes(-1, -2)).real.sum(axis=1) / noise[:, None, None]
        gradient = 2 * (each.conj() * (match[..., slopes, :] - cross @ gains)).real.sum(axis=1)[..., 0]
        away = ((points - centres) / self.scale).reshape(count, -1)
        gradient = gradient / noise[:, None] - self.precision * away
        covariance = np.linalg.inv(information + np.diag(self.precision + 1e-6))
        step = (covariance @ gradient[..., None])[..., 0]
        step /= np.maximum(1, np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP)
        # Where the span's edge cuts a step short, the delay takes the best step along that edge.
        dopplers = points[..., 1] / self.scale[1]
        edge = np.maximum(self.max_doppler / self.scale[1], np.abs(dopplers))
        cut = np.clip(dopplers + step[:, 1::2], -edge, edge) - dopplers - step[:, 1::2]
        if cut.any():
            by_doppler = np.diagonal(covariance, axis1=1, axis2=2)[:, 1::2]
            step[:, 0::2] += cut * np.diagonal(covariance[:, 0::2, 1::2], axis1=1, axis2=2) / by_doppler
            step[:, 1::2] += cut

        variances = np.abs(np.diagonal(covariance, axis1=1, axis2=2)).reshape(points.shape) * self.scale**2
        objective = -freedom * np.log(residual) - 0.5 * (self.precision * away**2).sum(axis=1)
        fit = Fit(points, variances, gains[..., 0], energy.copy(), residual, noise, objective)
        return fit, step.reshape(points.shape) * self.scale, (step * gradient).sum(axis=1)
