"""Aligned ML-MAP against a dense float64 search that shares no code with it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, optimize, sparse

import ddsdr


class DenseEstimator:
    def __init__(self, pilot, rate, points=(97, 25)):
        self.pilot, self.rate = pilot, rate
        self.length = round(pilot.period * rate)
        self.times = np.arange(self.length) / rate
        self.waves = np.exp(2j * np.pi * np.outer(self.times, pilot.frequencies))
        if pilot.receive_filter is None:
            column = np.sinc(self.times * pilot.bandwidth)
        else:
            f = np.arange(-40e6, 40e6, 5e3)
            column = (
                np.exp(2j * np.pi * np.outer(self.times, f)) @ np.abs(pilot.receive_filter.response(f)) ** 2
            )
        self.whiten = sparse.identity(self.length)
        if np.abs(column[1:]).max() > 1e-9 * abs(column[0]):
            self.whiten = linalg.inv(linalg.cholesky(linalg.toeplitz(column), lower=True))
        self.scale = np.array([pilot.prior.delay_std, pilot.prior.doppler_std])
        self.grid = np.stack(np.meshgrid(*(np.linspace(-6, 6, n) for n in points)), -1).reshape(-1, 2)
        self.templates = self.template(self.grid)

    def template(self, points):
        delay, doppler = (np.atleast_2d(points) * self.scale).T[..., None]
        harmonics = self.pilot.coefficients * np.exp(-2j * np.pi * self.pilot.frequencies * delay)
        if self.pilot.receive_filter is not None:
            harmonics = harmonics * self.pilot.receive_filter.response(self.pilot.frequencies + doppler)
        v = (harmonics @ self.waves.T * np.exp(2j * np.pi * doppler * self.times)) @ self.whiten.T
        return v / np.linalg.norm(v, axis=1, keepdims=True)

    def cost(self, y, templates, points):
        residual = np.vdot(y, y).real - np.abs(templates.conj() @ y) ** 2
        return (self.length - 2) * np.log(residual) + 0.5 * (np.atleast_2d(points) ** 2).sum(axis=1)

    def __call__(self, window):
        y = self.whiten @ window
        start = self.grid[np.argmin(self.cost(y, self.templates, self.grid))]
        options = {"xatol": 1e-6, "fatol": 1e-9, "initial_simplex": start + 0.05 * np.eye(3, 2)}
        found = optimize.minimize(
            lambda p: self.cost(y, self.template(p), p)[0], start, method="Nelder-Mead", options=options
        )
        return found.x * self.scale


def designed(bandwidth, rate, **changes):
    prior = ddsdr.Prior(10e-9, 5e3)
    return ddsdr.design_pilot(
        ddsdr.Scenario(10e-6, bandwidth, rate, prior=prior, method="eigen", delay_weight=0.32, **changes)
    )


def distance_from_dense(pilot, snr_db, periods=12):
    rate = pilot.receiver_rate
    samples = ddsdr.simulate(
        pilot, delay=-13.7e-9, doppler=6.1e3, snr_db=snr_db, periods=periods, seed=5, gain=0.3j
    )
    rows = ddsdr.estimate(samples, pilot, rate, aligned=True, remove_dc=False)
    dense = DenseEstimator(pilot, rate)
    expected = np.array([dense(window) for window in samples.reshape(periods, -1).astype(complex)])
    found = np.column_stack([rows["delay_s"], rows["doppler_hz"]])
    return np.abs((found - expected) / np.column_stack([rows["delay_std_s"], rows["doppler_std_hz"]])).max()


@pytest.mark.parametrize("snr_db", [-8, 10, 40])
@pytest.mark.parametrize(("bandwidth", "rate"), [(10e6, 10e6), (7.5e6, 5e6), (10e6, 5e6), (10e6, 2.5e6)])
def test_finds_the_brute_force_peak(bandwidth, rate, snr_db):
    assert distance_from_dense(designed(bandwidth, rate), snr_db) < 0.01


def test_finds_the_brute_force_peak_behind_a_butterworth_filter():
    assert distance_from_dense(designed(10e6, 5e6, receive_filter=ddsdr.Butterworth(4, 9e6)), 30) < 0.01


@pytest.mark.parametrize("snr_db", [0, 40])
def test_whole_period_search_agrees_with_the_polynomials(paper, snr_db):
    from ddsdr.receiver.aligned.estimator import WindowEstimator
    from ddsdr.receiver.config import configure

    samples = ddsdr.simulate(paper, delay=7.7e-9, doppler=-3.1e3, snr_db=snr_db, periods=200, seed=2)
    config = configure(paper, 5e6, {})
    estimator = WindowEstimator(config, config.window(fit_dc=False))
    fast = estimator.rows(samples, np.arange(200) * 50, np.zeros(200))
    estimator.basis = None
    slow = estimator.rows(samples, np.arange(200) * 50, np.zeros(200))
    for value, std in (("delay_s", "delay_std_s"), ("doppler_hz", "doppler_std_hz")):
        assert np.abs((fast[value] - slow[value]) / slow[std]).max() < 0.01
        np.testing.assert_allclose(fast[std], slow[std], rtol=0.01)


@pytest.mark.parametrize("snr_db", [3, 30])
def test_unknown_delay_gives_the_whole_periods_highest_peak(transmittable, snr_db):
    from ddsdr.receiver import estimate_windows

    samples = ddsdr.simulate(
        transmittable, delay=-3.21e-6, doppler=7e3, snr_db=snr_db, periods=100, lost=[(0.7e-3, 3)]
    )
    rows = ddsdr.estimate(samples, transmittable, 5e6, aligned=True)
    searched = estimate_windows(
        samples[: 99 * 50].reshape(99, 50),
        transmittable,
        transmittable.scenario.sampling(),
        transmittable.prior,
    )
    assert np.abs((rows["delay_s"] - searched["delay_s"]) / searched["delay_std_s"]).max() < 0.01
    np.testing.assert_allclose(rows["delay_s"][[0, -1]], [-3.21e-6, -3.81e-6], atol=15e-9)


def test_long_window_keeps_its_precision_at_40_db():
    pilot = replace(ddsdr.gps_ca(7), prior=ddsdr.Prior(100e-9, 50.0))
    samples = ddsdr.simulate(pilot, delay=137e-9, doppler=31.0, snr_db=40, periods=2, sample_rate=2.046e6)
    rows = ddsdr.estimate(samples, pilot, 2.046e6, aligned=True, remove_dc=False)
    dense = DenseEstimator(pilot, 2.046e6, (13, 5))
    expected = np.array([dense(window) for window in samples.reshape(2, -1).astype(complex)])
    assert np.abs((rows["delay_s"] - expected[:, 0]) / rows["delay_std_s"]).max() < 0.01
    assert np.abs((rows["doppler_hz"] - expected[:, 1]) / rows["doppler_std_hz"]).max() < 0.01


def excess_db(rows, delay, doppler, stds):
    errors = np.array([rows["delay_s"] - delay, rows["doppler_hz"] - doppler])
    return 10 * np.log10((errors**2).mean(axis=1) / np.asarray(stds) ** 2)


def stated(rows):
    return [np.sqrt(np.mean(rows[name] ** 2)) for name in ("delay_std_s", "doppler_std_hz")]


def test_wideband_capture_with_a_strong_tone_reaches_the_bound(paper):
    samples = ddsdr.simulate(
        paper, delay=3.3e-9, doppler=4.2e3, snr_db=30, periods=6000, sample_rate=20e6, tones=[(6.13e6, 10)]
    )
    rows = ddsdr.estimate(samples, paper, 20e6, aligned=True, bandwidth=10e6, receiver_rate=5e6)
    bound = ddsdr.bounds(paper, 30)
    assert len(rows) == 6000
    assert (excess_db(rows, 3.3e-9, 4.2e3, [bound.delay_std, bound.doppler_std]) < 0.5).all()
    ends = np.concatenate([rows[:4], rows[-4:]])
    assert np.abs(ends["delay_s"] - 3.3e-9).max() < 4 * bound.delay_std
    assert np.abs(ends["doppler_hz"] - 4.2e3).max() < 4 * bound.doppler_std


@pytest.mark.parametrize(
    ("sample_rate", "options"),
    [
        (13.371e6, {}),
        (20e6, {"receiver_rate": 6.543e6}),
        (10e6, {}),
        (4.096e6, {}),
        (5e6, {"coherent_periods": 3}),
        (7.5e6, {"coherent_periods": 8, "doppler_std": 500.0}),
    ],
)
def test_stated_errors_are_the_real_ones_at_any_rate(paper, sample_rate, options):
    count = 1500 * options.get("coherent_periods", 1)
    samples = ddsdr.simulate(
        paper, delay=-4.4e-9, doppler=410.0, snr_db=25, periods=count, sample_rate=sample_rate, seed=3
    )
    rows = ddsdr.estimate(samples, paper, sample_rate, aligned=True, **options)
    assert len(rows) >= 1499
    assert np.abs(excess_db(rows, -4.4e-9, 410.0, stated(rows))).max() < 0.5
    assert abs(rows["snr_db"].mean() - 25) < 0.3


def test_stated_errors_are_on_the_safe_side_above_nyquist(paper):
    samples = ddsdr.simulate(paper, delay=-4.4e-9, doppler=410.0, snr_db=25, periods=1500, sample_rate=20e6)
    rows = ddsdr.estimate(samples, paper, 20e6, aligned=True, receiver_rate="full")
    excess = excess_db(rows, -4.4e-9, 410.0, stated(rows))
    assert (excess < 0.3).all()
    assert (excess > -2).all()
    assert abs(rows["snr_db"].mean() - 25) < 0.3


@pytest.mark.parametrize("scale", [1e-12, 1.0, 3e9])
def test_scale_gain_time_and_phase(paper, scale):
    samples = ddsdr.simulate(
        paper, delay=5.5e-9, doppler=2.2e3, snr_db=40, periods=40, gain=scale * np.exp(0.7j)
    )
    rows = ddsdr.estimate(samples, paper, 5e6, aligned=True)
    np.testing.assert_allclose(rows["time_s"], (np.arange(40) + 0.5) * 10e-6)
    np.testing.assert_allclose(rows["gain_db"], 20 * np.log10(scale), atol=0.05)
    np.testing.assert_allclose(
        np.exp(1j * rows["phase_rad"]), np.exp(0.7j + 2j * np.pi * 2.2e3 * rows["time_s"]), atol=0.01
    )
    np.testing.assert_allclose(rows["delay_s"], 5.5e-9, atol=0.2e-9)
    assert rows["locked"].all()


def test_one_period_copy_of_the_pilot_has_no_delay(paper):
    (row,) = ddsdr.estimate(paper.samples(20e6), paper, 20e6, aligned=True)
    assert abs(row["delay_s"]) < 1e-12
    assert abs(row["doppler_hz"]) < 1
    assert abs(row["gain_db"]) < 0.01


def test_dc_is_noticed_and_biases_nothing(transmittable):
    samples = ddsdr.simulate(
        transmittable, delay=21e-9, doppler=130.0, snr_db=20, periods=1500, dc_offset=0.8 - 0.5j
    )
    rows = ddsdr.estimate(samples, transmittable, 5e6, aligned=True, delay_std=20e-9)
    assert np.abs(excess_db(rows, 21e-9, 130.0, stated(rows))).max() < 0.5
    assert abs(rows["snr_db"].mean() - 20) < 0.3
    assert abs(rows["gain_db"].mean()) < 0.02


def test_a_pilot_far_outside_the_prior_is_not_reported_at_a_sidelobe(paper):
    samples = ddsdr.simulate(paper, delay=93e-9, doppler=1.1e3, snr_db=30, periods=40)
    with pytest.warns(ddsdr.DdsdrWarning, match="outside the prior"):
        rows = ddsdr.estimate(samples, paper, 5e6, aligned=True)
    np.testing.assert_allclose(rows["delay_s"], 93e-9, atol=1e-9)


def test_a_chirps_twin_beyond_the_doppler_span_is_not_reported():
    pilot = ddsdr.zadoff_chu(139, 1e6, root=25)
    samples = ddsdr.simulate(
        pilot, delay=4e-9, doppler=0.09 / pilot.period, snr_db=0, periods=300, sample_rate=1e6
    )
    rows = ddsdr.estimate(samples, pilot, 1e6, aligned=True)
    assert rows["locked"].all()
    assert np.abs((rows["delay_s"] - 4e-9) / rows["delay_std_s"]).max() < 5


def test_windows_that_a_sidelobe_could_explain_are_not_locked(paper):
    samples = ddsdr.simulate(paper, delay=4e-9, doppler=1e3, snr_db=0, periods=300)
    rows = ddsdr.estimate(samples, paper, 5e6, aligned=True, delay_std="unknown")
    wrong = np.abs(rows["delay_s"] - 4e-9) > 50e-9
    assert wrong.any()
    assert not rows["locked"][wrong].any()


def test_noise_and_dropouts_are_not_locked(paper):
    samples = ddsdr.simulate(paper, delay=3e-9, snr_db=10, periods=300, fades=[(1e-3, 1e-3, 80)])
    samples[250 * 50 : 252 * 50] = 0
    locked = ddsdr.estimate(samples, paper, 5e6, aligned=True)["locked"]
    assert list(np.flatnonzero(locked == 0)) == [*range(100, 200), 250, 251]
