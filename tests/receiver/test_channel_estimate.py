"""The channel estimate and its Gram matrix, against dense sums over the samples."""

import dataclasses

import numpy as np
import pytest
from dwells import BAND, COUNT, PERIOD, PILOT, dwell, link, response
from signals import noise

from ddsdr.receiver.channel.estimate import resized
from ddsdr.receiver.channel.gram import Gram

TAPS = [(0, 1), (3.3, 0.3j), (17.6, -0.1)]


@pytest.mark.parametrize(("size", "layout"), [(31, "random"), (201, "random"), (201, "aliased")])
def test_the_gram_matrix_equals_the_dense_one(size, layout):
    rng = np.random.default_rng(size)
    places = rng.random(700) if layout == "random" else (np.arange(700) + 0.37) / 100
    weights = rng.uniform(0.5, 2, 700) if layout == "random" else np.ones(700)
    gram = Gram(np.exp(-2j * np.pi * np.outer(np.arange(2 * size), places)) @ weights)
    columns = np.exp(2j * np.pi * np.outer(places, np.arange(size + 14) - size // 2 - 7))
    dense = (columns.conj().T * weights) @ columns[:, 7:-7]
    vector = noise(rng, size)
    np.testing.assert_allclose(gram.widened(vector, 7), dense @ vector, atol=1e-7)
    np.testing.assert_allclose(gram(vector), dense[7:-7] @ vector, atol=1e-7)


def residual_of(estimate, harmonics):
    return estimate.energy - np.vdot(harmonics, 2 * estimate.sums - estimate.gram(harmonics)).real


@pytest.mark.parametrize("rate", [BAND, 0.637 * BAND])
def test_any_harmonics_leave_the_residual_that_they_leave_in_the_samples(rate):
    samples = link(30, TAPS, rate=rate)
    found = dwell(samples, 0.1, rate)
    estimate, harmonics = (
        found.estimate,
        resized(PILOT.coefficients * response(TAPS[:2]), found.estimate.size),
    )
    direct = 0.0
    for path in found.usable[:, 0]:
        n = np.arange(path["start"], path["end"])
        sent = (n - path["trial_delay"] - path["drift"] * (n - path["centre"])) / rate
        carrier = path["gain"] * np.exp(
            2j * np.pi * (path["trial_phase"] + path["frequency"] * (n - path["centre"]))
        )
        periodic = np.exp(2j * np.pi * np.outer(sent, estimate.frequencies))
        # The loop has taken its own step in delay off the strongest path.
        step = -2j * np.pi * estimate.frequencies * (path["delay"] - path["trial_delay"]) / rate
        direct += np.sum(
            np.abs(samples[n] - carrier * (periodic @ (harmonics + step * estimate.fitted))) ** 2
        )
    assert residual_of(estimate, harmonics) == pytest.approx(direct, rel=0.01)


@pytest.mark.parametrize("rate", [BAND, 0.637 * BAND])
def test_the_estimates_of_two_parts_add_up_to_that_of_the_whole(rate):
    whole = dwell(link(40, TAPS, rate=rate), 0.1, rate)
    (start, end), middle = whole.samples, int(whole.slices["start"][13, 0])
    first, second = whole.between(start, middle).estimate, whole.between(middle, end).estimate
    # The sum must not depend on which harmonics each part is kept against.
    second = second.without(0.1 * second.fitted).without(-0.1 * second.fitted)._about(0.8j * second.fitted)
    both, expected = first.emptied() + first + second, whole.estimate
    np.testing.assert_allclose(both.sums, expected.sums, atol=1e-4 * np.abs(expected.sums).max())
    np.testing.assert_allclose(both.gram.lags, expected.gram.lags, atol=1e-6 * expected.gram.diagonal)
    assert (both.energy, both.count, both.freedom) == pytest.approx(
        (expected.energy, expected.count, expected.freedom), rel=1e-4
    )


def test_the_noise_is_told_from_echoes_with_no_model_of_them():
    taps = [(0, 1), *zip(np.linspace(2, 90, 40), 0.08 * noise(np.random.default_rng(3), 40), strict=True)]
    found = dwell(link(60, taps, power=0.02), 0.3)
    estimate = found.estimate
    assert found.residual_power > 0.2
    assert estimate.noise.power == pytest.approx(0.02, rel=0.08)
    assert estimate.noise.rank == pytest.approx(COUNT, rel=0.05)
    assert not dwell(link(1.2)).estimate.noise.is_known


def test_an_estimate_can_be_taken_relative_to_another_path():
    estimate = dwell(link(30, TAPS), 0.1).estimate
    delay, gain = 0.31 * PERIOD, 0.6 - 0.2j
    harmonics = noise(np.random.default_rng(1), estimate.size, 0.01)
    seen = gain * harmonics * np.exp(-2j * np.pi * estimate.frequencies * delay)
    assert residual_of(estimate.relative_to(delay, gain), harmonics) == pytest.approx(
        residual_of(estimate, seen)
    )


def test_an_estimate_and_a_configuration_are_frozen():
    found = dwell(link(10))
    for value, name in (found.estimate, "count"), (found.hypothesis.config, "pfa"):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(value, name, 1)
