"""Paths, their order, a filter, the onset and the bias in delay, against closed forms and known channels."""

import numpy as np
import pytest
from dwells import BAND, DELAY, PILOT, RMS_BANDWIDTH, dwell, link, response
from signals import noise

from ddsdr.receiver.acquisition.identity import is_pilot
from ddsdr.receiver.channel.analysis import Cause, analyze_channel
from ddsdr.receiver.channel.bias import delay_bias
from ddsdr.receiver.channel.onset import onset_of
from ddsdr.receiver.channel.order import resolved_paths


def test_paths_are_resolved_at_the_bound_and_no_more_are_added():
    taps = [(0, 1), (7.42, 0.3j), (31.17, -0.05)]
    model = resolved_paths(dwell(link(60, taps), 0.1).estimate, 8)
    order = np.argsort(model.delays)
    delays, gains = model.delays[order], model.gains[order]
    assert len(delays) == 3 and not model.misfit
    np.testing.assert_allclose(gains / gains[0], [gain for _, gain in taps], atol=0.01)
    bounds = 0.01 / (
        2 * model.estimate.count * np.abs([1, 0.3, 0.05]) ** 2 * (2 * np.pi * RMS_BANDWIDTH) ** 2
    )
    np.testing.assert_allclose(model.variances[order], bounds, rtol=0.2)
    assert (np.abs(delays - delays[0] - np.array([0, 7.42, 31.17]) / BAND) < 4 * np.sqrt(bounds)).all()


def test_noise_adds_no_path_and_no_filter():
    models = [resolved_paths(dwell(link(12, power=0.3, seed=seed), 0.3).estimate, 4) for seed in range(30)]
    assert [(len(each.delays), each.roll_off, each.misfit) for each in models] == [(1, None, 0)] * 30


def test_a_roll_off_is_fitted_as_a_filter():
    gains = np.interp(np.abs(PILOT.frequencies) / BAND, [0.35, 0.5], [1, 0.4])
    model = resolved_paths(dwell(link(60, lines=PILOT.coefficients * gains), 0.05).estimate, 4)
    assert len(model.delays) == 1
    np.testing.assert_allclose(model.roll_off.at(PILOT.frequencies), gains, atol=0.04)


@pytest.mark.parametrize(("cells", "gain"), [(0.6, 0.3), (0.9, -0.3), (1.6, 0.2), (4.4, 0.3), (1.0, 0.5)])
def test_the_stated_bias_covers_what_an_echo_does_to_the_delay(cells, gain):
    found = dwell(link(60, [(0, 1), (cells, gain)], power=1e-3), 0.1)
    error = abs(found.measured["delay"][0] / BAND - DELAY)
    analysis = analyze_channel(found)
    assert analysis.cause is Cause.MULTIPATH
    assert 0.5 * error < np.sqrt(analysis.bias_variances[0]) < max(3 * error, 0.1 / BAND)


def test_a_bias_that_resolving_has_shown_is_stated_even_if_no_misfit_is_left():
    # The taps that measure a near misfit reach half a cell closer than this pair's distance.
    analysis = analyze_channel(dwell(link(60, [(0, 1), (0.35, 0.6)], power=1e-5), 0.01))
    tracked, resolved, paths = analysis.tracked, analysis.resolved, analysis.paths
    shift = abs(resolved.delays[np.argmax(np.abs(resolved.gains))] - tracked.delays[0])
    by_misfit_alone = delay_bias(tracked, tracked, paths.powers, paths.is_still)[0]
    assert shift * BAND == pytest.approx(0.13, abs=0.02)
    assert np.sqrt(by_misfit_alone) < 0.5 * shift < 0.7 * shift < np.sqrt(analysis.bias_variances[0])


def test_the_onset_of_dense_multipath_allows_for_a_weak_direct_path():
    errors = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        cells = 0.25 + np.arange(40) / 8
        taps = [(0, 0.01), *zip(cells, noise(rng, 40) * np.exp(-cells / 3) / 3.5, strict=True)]
        profile = np.abs(np.exp(2j * np.pi * np.outer(cells, PILOT.frequencies) / BAND) @ response(taps))
        strongest = cells[profile.argmax()]
        scale = PILOT.frequencies.size / profile.max()
        found = dwell(link(40, [(place - strongest, scale * gain) for place, gain in taps], 1e-4, seed), 0.5)
        onset = onset_of(resolved_paths(found.estimate, 8))
        truth = DELAY - strongest / BAND - found.measured["delay"][0] / BAND
        assert onset.is_dense
        errors.append((onset.delay - truth) / np.sqrt(onset.variance))
    assert np.sqrt(np.mean(np.square(errors))) < 2


def beside_another_signal(own_gain, seed=0):
    """The analysis of a track on the pilot, while a stronger signal repeats with the same period."""
    other = np.exp(2j * np.pi * np.random.default_rng(seed).random(PILOT.coefficients.size))
    other -= PILOT.coefficients * np.vdot(PILOT.coefficients, other)
    lines = own_gain * PILOT.coefficients + other / np.linalg.norm(other)
    return analyze_channel(dwell(link(200, lines=lines / own_gain, power=1e-3), own_gain**-2))


def test_a_peak_must_stand_out_of_another_signals_cross_correlation():
    # Over 101 harmonics, that has a mean of 1% of the other's power, and peaks of about 7%.
    assert is_pilot(beside_another_signal(0.8))
    assert not is_pilot(beside_another_signal(0.8), must_explain=True)
    assert not any(is_pilot(beside_another_signal(0.35, seed)) for seed in range(4))
