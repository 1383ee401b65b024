"""A transmitter's distortion, which repeats with the pilot and would otherwise pass for echoes.

    sent = s + b₀ + b₁·conj(s) + b₂·s·|s|² + b₃·s·|s|⁴

These are carrier leakage, IQ imbalance and an amplifier's compression: a memoryless polynomial (Morgan and
others, A generalized memory polynomial model for digital predistortion, 2006). All of it passes the channel
that the paths describe. A receiver's own IQ imbalance adds the mirror image of what arrives.
"""

from __future__ import annotations

import numpy as np
from scipy import fft

from ddsdr.model.arrays import Array
from ddsdr.model.fourier import analyze, synthesize, turn
from ddsdr.receiver import empirical
from ddsdr.receiver.channel.path_model import PathModel
from ddsdr.receiver.probabilities import PATH_LLR

_DISTINCT = 1e-6  # of a product's energy: with less beside the pilot itself, it only changes the gain


def distortion_in(model: PathModel) -> Array | None:
    """Its harmonics as they arrive; None unless it passes the test of `order` and explains much."""
    estimate = model.estimate
    if not model.misfit:
        return None
    paths, products = model.likelihood.delayed(model.delays), _products(model)
    by_delay = paths * estimate.frequencies / estimate.width
    columns = np.vstack([products, paths, by_delay])
    normal, match = columns.conj() @ estimate.gram(columns).T, columns.conj() @ model.residual_sums
    scale = np.sqrt(np.diagonal(normal).real) + 1e-300

    def fitted(first: int) -> tuple[Array, float]:
        unit = (normal / np.outer(scale, scale))[first:, first:]
        gains = np.linalg.lstsq(unit, (match / scale)[first:], 1e-6)[0] / scale[first:]
        return gains, float(np.vdot(match[first:], gains).real)

    (gains, with_products), (_, without) = fitted(0), fitted(len(products))
    needed = (PATH_LLR + 2 * len(products)) * estimate.noise_density
    if with_products - without < max(needed, empirical.DISTORTION_SHARE * model.misfit):
        return None
    harmonics = gains[: len(products)] @ products
    energy = np.vdot(harmonics, estimate.gram(harmonics)).real
    return np.asarray(harmonics) if energy < empirical.STRONGEST_DISTORTION * model.explained else None


def _products(model: PathModel) -> Array:
    """Each term's harmonics behind the channel, less its part along the pilot."""
    estimate, form = model.estimate, model.estimate.replica.form
    count = fft.next_fast_len(4 * max(form.pilot.coefficients.size, estimate.size))
    sent = synthesize(form.pilot.coefficients, count, count) / np.sqrt(form.pilot.power)
    terms = np.array([np.ones(count), sent.conj(), sent * np.abs(sent) ** 2, sent * np.abs(sent) ** 4])
    terms -= np.outer(terms @ sent.conj() / count, sent)
    terms = terms[np.mean(np.abs(terms) ** 2, axis=1) > _DISTINCT]
    frequencies, doppler = estimate.frequencies, np.array(estimate.doppler)
    response = model.gains @ turn(-np.outer(model.delays, frequencies))
    response = (
        response * form.sampling.passed(frequencies, doppler) * form.sampling.gains(frequencies, doppler)
    )
    if model.roll_off is not None:
        response *= model.roll_off.at(frequencies + doppler)
    mirrored, own = model.harmonics[::-1].conj(), model.harmonics
    mirrored = mirrored - own * np.vdot(own, mirrored) / np.vdot(own, own)
    is_distinct = np.vdot(mirrored, mirrored).real > _DISTINCT * np.vdot(own, own).real
    return np.vstack(
        [analyze(terms, count, estimate.size) / count * response, *[mirrored] * bool(is_distinct)]
    )
