"""The path model: still paths behind one filter, fitted jointly to a channel estimate.

    h_k = pilot_k · R(f_k) · Σ_p a_p·exp(−j2π·f_k·τ_p)

R is a radio's roll-off. The delays are found by Gauss-Newton with the gains in closed form, and their
variances come from the Fisher information. `order.resolve` decides how many paths there are.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.model.fourier import turn
from ddsdr.receiver import empirical
from ddsdr.receiver.channel.estimate import ChannelEstimate, HarmonicLikelihood
from ddsdr.receiver.fit.likelihood import wrap
from ddsdr.receiver.fit.refine import refine
from ddsdr.receiver.loop.replica import RollOff
from ddsdr.receiver.probabilities import CLEAR_SIGMAS

_FILTER_CELLS = 4.0  # a radio's filter rings for so long


@dataclass(frozen=True, eq=False)
class PathModel:
    """`likelihood` holds the filtered pilot. `variances` are the delays', and `residual` includes noise."""

    likelihood: HarmonicLikelihood
    delays: Array
    gains: Array
    variances: Array
    residual: float
    roll_off: RollOff | None

    @property
    def estimate(self) -> ChannelEstimate:
        return self.likelihood.estimate

    @cached_property
    def harmonics(self) -> Array:
        """The pilot as it arrives by all the paths."""
        return np.asarray(self.gains @ self.likelihood.delayed(self.delays))

    @cached_property
    def residual_sums(self) -> Array:
        return np.asarray(self.estimate.sums - self.estimate.gram(self.harmonics))

    @property
    def misfit(self) -> float:
        """The residual's energy that repeats; 0 unless it stands out of the noise."""
        noise, misfit = self.estimate.noise, self.estimate.misfit(self.residual)
        # The second term is the χ² distribution's skew, which counts when few dimensions repeat.
        by_chance = CLEAR_SIGMAS * noise.misfit_std + (CLEAR_SIGMAS**2 - 1) / 3 * noise.power
        return misfit if misfit > by_chance else 0.0

    @property
    def explained(self) -> float:
        return self.estimate.energy - self.residual

    @property
    def energies(self) -> Array:
        """Of each path by itself."""
        return np.diagonal(self._overlaps)

    @cached_property
    def _overlaps(self) -> Array:
        """The real inner product of each two paths as they arrive."""
        paths = self.gains[:, None] * self.likelihood.delayed(self.delays)
        return np.asarray((paths.conj() @ self.estimate.gram(paths).T).real)

    def cells_from(self, delays: Array | float) -> Array:
        """The distance of each path, along the last axis, from these delays."""
        lags = wrap(self.delays - np.asarray(delays)[..., None], self.estimate.period)
        return np.asarray(np.abs(lags) * self.estimate.width)

    @property
    def gaps(self) -> Array:
        """Between each two paths, in cells; infinite from a path to itself."""
        return np.asarray(self.cells_from(self.delays) + np.diag(np.full(len(self.delays), np.inf)))

    @property
    def is_resolved(self) -> bool:
        """Whether these can be paths: none lies on another, and neither two nor all of them mostly cancel."""
        apart = self.energies[:, None] + self.energies
        pairs_cancel = (apart > empirical.MOST_CANCELLATION * (apart + 2 * self._overlaps)).any()
        all_cancel = self.energies.sum() > empirical.MOST_CANCELLATION * self.explained
        return bool(self.gaps.min() >= empirical.CLOSEST_PATHS and not (pairs_cancel or all_cancel))

    @property
    def arrivals(self) -> list[int]:
        """The paths in order of delay, from the first that is clearly one and no trace of the misfit."""
        energies, order = self.energies, np.argsort(self.delays).tolist()
        least = min(max(empirical.FIRST_PATH_LEVEL * energies.max(), self.misfit), energies.max())
        # What lies mostly outside a pulse's gate has fitted only that one's edge.
        seen = energies / (np.abs(self.gains) ** 2 + 1e-300)
        is_inside = (seen > 0.5 * seen[np.argmax(energies)]) | (not self.estimate.is_gated)
        is_clear = [
            energies[index] >= least and is_inside[index] and not self._is_precursor(index) for index in order
        ]
        return order[is_clear.index(True) :]

    def _is_precursor(self, index: int) -> bool:
        """Whether an early path only helps its neighbours to mimic a filter's delay at the band's edges.

        A real one ripples the response in the middle of the band too, where a radio's filter is flat.
        """
        strongest, form = int(np.argmax(self.energies)), self.estimate.replica.form
        near = np.flatnonzero(self.cells_from(self.delays[strongest]) < _FILTER_CELLS)
        if index == strongest or index not in near:
            return False
        width = min(form.sampling.bandwidth, form.width)
        frequencies = np.linspace(-0.5, 0.5, 33) * empirical.FLAT_BAND * width
        single = turn(np.outer(self.delays[strongest] + np.linspace(-1, 1, 201) / width, frequencies))

        def ripple(paths: Array) -> float:
            response = self.gains[paths] @ turn(-np.outer(self.delays[paths], frequencies))
            return float(
                np.mean(np.abs(response) ** 2) - np.abs(single @ response / response.size).max() ** 2
            )

        return ripple(near) < empirical.PRECURSOR_RIPPLE * ripple(np.array([index, strongest]))

    @property
    def passband(self) -> float | None:
        """The filter's two-sided width, if it is far narrower than the pilot."""
        if self.roll_off is None:
            return None
        estimate, power = self.estimate, np.abs(self.estimate.pilot) ** 2
        stopped = self.roll_off.at(estimate.frequencies + estimate.doppler) < empirical.STOPBAND_GAIN
        if power[stopped].sum() < empirical.STOPBAND_SHARE * power.sum():
            return None
        knots, gains = self.roll_off
        edge = int(np.argmax(gains < 0.5))
        return 2 * float(np.interp(0.5, gains[[edge, edge - 1]], knots[[edge, edge - 1]]))

    def explained_by_taps(self, delays: Array) -> tuple[float, int]:
        """The residual's energy that free taps at these delays would explain, and their dimensions."""
        taps = self.likelihood.delayed(np.concatenate([self.delays, delays]))
        values, vectors = np.linalg.eigh(taps.conj() @ self.estimate.gram(taps).T)
        kept = values > 1e-4 * values[-1]
        match = vectors[:, kept].conj().T @ (taps.conj() @ self.residual_sums)
        return float(np.sum(np.abs(match) ** 2 / values[kept])), int(kept.sum())


def fit_paths(estimate: ChannelEstimate, delays: Array, roll_off: RollOff | None) -> PathModel:
    """The best joint fit from any of these rows of delays."""
    likelihood, residual = estimate.through(roll_off), estimate.residual_energy
    points = np.stack([delays, np.full(delays.shape, estimate.doppler)], axis=-1)
    while True:  # the fit may take away the misfit that made it coarse
        tolerance = _tolerance(estimate, residual)
        data = np.broadcast_to(estimate.sums, (len(points), 1, estimate.size))
        fit = refine(likelihood, data, points, tolerance=tolerance)
        best = int(np.argmin(fit.residual))
        points, residual = fit.points[best, None], float(fit.residual[best])
        if not _tolerance(estimate, residual) < tolerance / 10:
            break
    variances = fit.variances[best, :, 0] * estimate.noise.power / fit.noise[best]
    return PathModel(likelihood, fit.points[best, :, 0], fit.gains[best, 0], variances, residual, roll_off)


def _tolerance(estimate: ChannelEstimate, residual: float) -> float:
    """Beside a large misfit, the last digits of a delay mean nothing."""
    return 0.01 * max(1.0, estimate.misfit(residual) / estimate.noise.power / estimate.noise.rank)
