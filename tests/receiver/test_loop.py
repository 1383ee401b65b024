"""The compiled loop's pieces, against dense algebra and closed forms."""

import numpy as np
import pytest
from dwells import BAND, COUNT, DELAY, DOPPLER, PERIOD, PILOT, RMS_BANDWIDTH, hypothesis, link
from scipy import special
from signals import noise

from ddsdr.receiver import probabilities
from ddsdr.receiver.front.buffer import Block
from ddsdr.receiver.loop import kalman
from ddsdr.receiver.loop.lock_detector import Confirmation
from ddsdr.receiver.loop.run import Windows, run_loop, without_paths
from ddsdr.receiver.loop.state import FILTER, SLICE


def follow(samples, power, periods=1, window=8):
    start = hypothesis(power)
    loop = start.loop(0, window, periods)._replace(stop=10**6, high=samples.size)
    state = start.state(loop, 0)
    return loop, state, run_loop(loop, state, Block(samples, 0))


def test_the_kalman_filter_equals_the_matrix_equations():
    state = np.rec.array(np.zeros(1, FILTER))[0]
    state.value, state.rate, state.acceleration = x = np.array([0.3, -0.02, 1e-3])
    root = np.random.default_rng(0).normal(size=(3, 3)) * [[1], [0.1], [0.01]]
    covariance = root @ root.T
    names = {f"p{i}{j}": (i, j) for i in range(3) for j in range(i, 3)}
    for name, place in names.items():
        state[name] = covariance[place]
    # The functions that the compiled ones call must be plain Python too.
    with pytest.MonkeyPatch.context() as patch:
        for name in ("predict", "update_value", "update_rate", "_update", "_add_process_noise"):
            patch.setattr(kalman, name, getattr(kalman, name).py_func)
        kalman.predict(state, 2.5, 2.5, 0.0)
        kalman.update_value(state, 0.2, 0.5, 2.5)
        kalman.update_rate(state, -0.03, 0.04)
    step = np.array([[1, 2.5, 2.5**2 / 2], [0, 1, 2.5], [0, 0, 1]])
    x, covariance = step @ x, step @ covariance @ step.T
    for index, innovation, variance in (0, 0.2, 0.5), (1, -0.03, 0.04):
        gain = covariance[:, index] / (covariance[index, index] + variance)
        x, covariance = x + gain * innovation, covariance - np.outer(gain, covariance[index])
    np.testing.assert_allclose([state.value, state.rate, state.acceleration], x)
    np.testing.assert_allclose([state[name] for name in names], [covariance[each] for each in names.values()])


def test_a_slices_fit_is_the_maximum_of_its_likelihood():
    samples = link(12)
    for path in follow(samples, 0.01)[2][3:9, 0]:
        n = np.arange(path["start"], path["end"])
        delays = path["delay"] + np.linspace(-0.02, 0.02, 81)
        replicas = (
            np.exp(2j * np.pi * (n - delays[:, None])[..., None] / BAND * PILOT.frequencies)
            @ PILOT.coefficients
        )
        rotated = samples[n] * np.exp(-2j * np.pi * path["frequency"] * n)
        explained = np.abs(replicas.conj() @ rotated) ** 2 / np.sum(np.abs(replicas) ** 2, axis=1)
        assert abs(delays[explained.argmax()] - path["delay"]) < 0.2 * path["delay_weight"] ** -0.5
        assert path["en0"] * path["noise"] == pytest.approx(explained.max(), rel=2e-3)


def test_windows_reach_the_cramer_rao_bounds():
    loop, _, slices = follow(link(1601, power=0.1), 0.1)
    measured = Windows(1, np.inf).push(loop, slices, True)[:, 0]
    en0 = 8 * COUNT / 0.1
    delay_bound = 1 / (2 * en0 * (2 * np.pi * RMS_BANDWIDTH) ** 2)
    doppler_bound = 3 / (2 * en0 * (np.pi * 8 * PERIOD) ** 2)
    for errors, stated, bound in (
        (measured["delay"] / BAND - DELAY, measured["delay_variance"] / BAND**2, delay_bound),
        (measured["frequency"] * BAND - DOPPLER, measured["frequency_variance"] * BAND**2, doppler_bound),
    ):
        assert np.mean(errors**2) == pytest.approx(bound, rel=0.3)
        assert np.median(stated) == pytest.approx(bound, rel=0.1)


def test_subtracting_the_fit_leaves_the_noise():
    samples = link(40, power=1e-3)
    loop, _, slices = follow(samples, 1e-3)
    residual = without_paths(loop, slices, Block(samples, 0))[slices["start"][0, 0] : slices["end"][-1, 0]]
    assert np.mean(np.abs(residual) ** 2) == pytest.approx(1e-3, rel=0.06)


def test_a_slices_log_likelihood_ratio_is_that_of_a_rician_amplitude():
    power = COUNT / 8  # so each period has an E/N0 of 8
    slices = follow(link(300, power=power), power)[2][:, 0]
    slices = slices[slices["used"] > 0]
    expected = np.log(special.i0(2 * np.sqrt(8 * slices["en0"]))) - 8
    assert len(slices) > 280
    assert np.median(np.abs(slices["log_likelihood_ratio"] - expected)) < 0.5


def test_a_track_is_lost_soon_after_the_pilot_ends_and_not_before():
    power, rng = COUNT / 8, np.random.default_rng(5)
    samples = np.concatenate([link(400, power=power), noise(rng, 50 * COUNT, power).astype(np.complex64)])
    _, state, slices = follow(samples, power)
    assert state.status["lost"][0] and 402 < len(slices) < 415


def slices_with(ratios):
    slices = np.zeros((len(ratios), 1), SLICE)
    slices["log_likelihood_ratio"][:, 0], slices["used"], slices["start"][:, 0] = (
        ratios,
        1,
        range(len(ratios)),
    )
    return slices


def test_noise_confirms_a_track_no_more_often_than_the_stated_probability_allows():
    # The ratios of a pilot of E/N0 = 3, on noise alone. Each run is cut off as a lost track would be.
    en0s = np.random.default_rng(0).exponential(size=(4000, 8))
    runs = np.log(special.i0(2 * np.sqrt(3 * en0s))) - 3
    confirmed = sum(len(Confirmation(1, 0.0, 0).release(slices_with(run), False)) > 0 for run in runs)
    assert confirmed <= 2
    assert len(Confirmation(1, 0.0, 0).release(slices_with([2.0] * 12), False)) == 8


def test_a_penalty_must_be_earned_on_fresh_samples():
    confirmation = Confirmation(1, 5.0, searched_until=4)
    slices = slices_with([20.0] * 4 + [3.0] * 5)
    assert not len(confirmation.release(slices[:8], False))
    assert len(confirmation.release(slices[8:], False)) == 5


def test_thresholds_have_the_probabilities_that_they_are_given():
    assert special.erfc(probabilities.sigmas(3e-3) / 2**0.5) == pytest.approx(3e-3)
    means = np.random.default_rng(1).gamma(30, size=20_000) / 30
    assert not any(probabilities.exceeds_noise(mean, 30) for mean in means)
    assert probabilities.exceeds_noise(2.5, 30)
