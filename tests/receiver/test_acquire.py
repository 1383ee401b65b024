"""Blind acquisition: the grid against direct sums, false alarms, accuracy and echoes."""

import numpy as np
import pytest

import ddsdr
from ddsdr.receiver.config import configure
from ddsdr.receiver.detection.detector import Detector


def noise(rng, count):
    return rng.standard_normal(2 * count).view(complex)


@pytest.mark.parametrize(("rate", "coherent"), [(5e6, 4), (5e6, 1), (10e6 / 3, 2)])
def test_map_equals_direct_sums(transmittable, rate, coherent):
    samples = ddsdr.simulate(
        transmittable, delay=6.21e-6, doppler=-17e3, snr_db=0, periods=4.1, sample_rate=rate
    )
    found = ddsdr.delay_doppler_map(samples, transmittable, rate, coherent_periods=coherent, max_doppler=60e3)
    length = round(coherent * rate * 10e-6)
    direct = 0
    for segment in range(4 // coherent):
        index = round(segment * coherent * rate * 10e-6) + np.arange(length)
        lags = index / rate - found.delays[:, None]
        v = np.exp(2j * np.pi * lags[..., None] * transmittable.frequencies) @ transmittable.coefficients
        shifted = samples[index] * np.exp(-2j * np.pi * np.outer(found.dopplers, index / rate))
        direct = direct + np.abs(shifted @ v.conj().T) ** 2 / (np.abs(v) ** 2).sum(axis=1)
    np.testing.assert_allclose(found.power / found.power.max(), direct / direct.max(), atol=1e-5)


@pytest.mark.parametrize(
    ("name", "rate", "coherent", "segments"),
    [("paper", 5e6, 1, 1), ("transmittable", 5e6, 8, 1), ("transmittable", 5e6, 1, 6), ("code", 2e6, 2, 2)],
)
def test_false_alarm_rate(request, name, rate, coherent, segments):
    pilot = ddsdr.gold_code(7, 1e6, index=3) if name == "code" else request.getfixturevalue(name)
    detector = Detector(configure(pilot, rate, {}), coherent, segments, 1.2 / pilot.period)
    rng = np.random.default_rng(11)
    alarms = [detector.detect(noise(rng, detector.length), 0.05).candidate is not None for _ in range(800)]
    assert 0.005 <= np.mean(alarms) <= 0.05


@pytest.mark.parametrize(
    ("name", "effects", "options"),
    [
        ("paper", {}, {}),
        ("transmittable", {"clock_ppm": 31.0}, {}),
        ("transmittable", {"dc_offset": 2 + 1j}, {"periods": 24, "coherent_periods": 4}),
        ("transmittable", {"bit_periods": 25}, {}),
    ],
)
def test_errors_match_the_stated_ones(request, name, effects, options):
    pilot, rng, errors = request.getfixturevalue(name), np.random.default_rng(4), []
    for seed in range(30):
        delay, doppler = rng.uniform(0.01, 0.99) * 10e-6, rng.uniform(-25e3, 25e3)
        samples = ddsdr.simulate(
            pilot, delay=delay, doppler=doppler, snr_db=12, periods=64, seed=seed, **effects
        )
        (path,) = ddsdr.acquire(samples, pilot, 5e6, **options).paths
        errors.append(
            [(path.delay_s - delay) / path.delay_std_s, (path.doppler_hz - doppler) / path.doppler_std_hz]
        )
        assert abs(path.snr_db - 12) < 0.7
    rms = np.sqrt(np.mean(np.square(errors), axis=0))
    assert (rms > 0.6).all()
    assert (rms < 1.4).all()


def test_threshold_for_a_long_search_is_near_the_log_of_its_cells():
    samples = noise(np.random.default_rng(0), 40_000)
    found = ddsdr.acquire(samples, ddsdr.gps_ca(1), 4e6, max_doppler=5e3, bandwidth=4e6, pfa=1e-3)
    assert abs(found.threshold_db - 10 * np.log10(np.log(2046 * 100 / 1e-3))) < 1


def test_the_narrow_peak_where_aliases_cancel_is_found(paper):
    for delay in np.linspace(96e-9, 104e-9, 17):
        samples = ddsdr.simulate(paper, delay=2e-6 + delay, doppler=1.3e3, snr_db=35, periods=1)
        assert abs(ddsdr.acquire(samples, paper, 5e6).paths[0].delay_s - 2e-6 - delay) < 2e-9


def test_a_copy_of_the_pilot_has_zero_delay(transmittable):
    (path,) = ddsdr.acquire(transmittable.samples(20e6), transmittable, 20e6).paths
    assert 0 <= path.delay_s < 1e-12


def test_delay_counts_from_the_first_sample_of_the_file(transmittable):
    samples = ddsdr.simulate(
        transmittable, delay=8.765e-6, doppler=3e3, snr_db=20, periods=90, sample_rate=20e6
    )
    (path,) = ddsdr.acquire(samples[1237:], transmittable, 20e6, first_sample=1237).paths
    assert abs(path.delay_s - 8.765e-6) < 0.3e-9


@pytest.mark.parametrize("snr_db", [10, 35, None])
def test_an_echo_is_found_and_sidelobes_are_not(transmittable, snr_db):
    echo = (2 / 10e6, 0.0, -20.0)
    samples = ddsdr.simulate(
        transmittable, delay=1.234e-6, doppler=2e3, snr_db=snr_db, periods=64, clock_ppm=15, echoes=[echo]
    )
    direct, found = ddsdr.acquire(samples, transmittable, 5e6, paths=4).paths
    assert abs(found.delay_s - direct.delay_s - 200e-9) < 4 * found.delay_std_s
    assert abs(found.gain_db - direct.gain_db + 20) < 0.7


def test_rich_multipath_is_still_detected(transmittable):
    echoes = [(0.37e-6 * n + 0.05e-6 * n * n, 0.0, -0.5 * n) for n in range(1, 5)]
    samples = ddsdr.simulate(transmittable, delay=1.234e-6, doppler=2e3, snr_db=10, periods=64, echoes=echoes)
    assert ddsdr.acquire(samples, transmittable, 5e6).detected
    delays = sorted(path.delay_s for path in ddsdr.acquire(samples, transmittable, 5e6, paths=8).paths)
    np.testing.assert_allclose(delays, 1.234e-6 + np.array([0, *(echo[0] for echo in echoes)]), atol=2e-9)


@pytest.mark.parametrize("name", ["paper", "transmittable"])
@pytest.mark.parametrize("frequency", [0.0, 0.103e6, 1.302e6, -2.2e6])
def test_a_tone_is_not_a_pilot(request, name, frequency):
    samples = noise(np.random.default_rng(1), 3200) + 5 * np.exp(
        2j * np.pi * frequency / 5e6 * np.arange(3200)
    )
    assert not ddsdr.acquire(samples, request.getfixturevalue(name), 5e6).detected


def test_a_strong_code_is_not_mistaken_for_another():
    samples = ddsdr.simulate(
        ddsdr.gps_ca(3), delay=0.31e-3, doppler=1234.0, snr_db=10, periods=10, sample_rate=2.046e6
    )
    found = [
        prn
        for prn in range(1, 7)
        if ddsdr.acquire(samples, ddsdr.gps_ca(prn), 2.046e6, max_doppler=3e3).detected
    ]
    assert found == [3]


def test_an_inverted_spectrum_is_noticed(transmittable):
    samples = ddsdr.simulate(
        transmittable, delay=4.4e-6, doppler=7e3, snr_db=10, periods=64, invert_spectrum=True
    )
    with pytest.warns(ddsdr.DdsdrWarning, match="inverted"):
        assert not ddsdr.acquire(samples, transmittable, 5e6).detected
    (path,) = ddsdr.acquire(samples, transmittable, 5e6, invert_spectrum=True).paths
    assert abs(path.doppler_hz - 7e3) < 20


def test_twin_peaks_are_called_ambiguous():
    pilot = ddsdr.Pilot.from_samples(np.tile(noise(np.random.default_rng(2), 31), 2), 1e6)
    samples = ddsdr.simulate(pilot, delay=7.3e-6, doppler=300.0, snr_db=10, periods=8, sample_rate=1e6)
    with pytest.warns(ddsdr.DdsdrWarning, match="equally well"):
        assert ddsdr.acquire(samples, pilot, 1e6).ambiguous


def test_default_doppler_span_stops_short_of_a_chirps_ridge():
    pilot = ddsdr.zadoff_chu(127, 128e3)
    samples = ddsdr.simulate(pilot, delay=0.4321e-3, doppler=210.0, snr_db=10, periods=10)
    found = ddsdr.acquire(samples, pilot, 256e3)
    assert found.max_doppler < 500
    assert abs(found.paths[0].delay_s - 0.4321e-3) < 0.3e-6


def test_an_oversized_search_is_refused():
    with pytest.raises(ddsdr.InputError, match="narrow the Doppler span"):
        ddsdr.acquire(
            np.ones(2**20), ddsdr.gps_ca(1), 2e6, max_doppler=1e6, coherent_periods=500, periods=1000
        )


def test_a_delay_prior_draws_the_estimate_in_or_is_said_to_be_contradicted(transmittable):
    samples = ddsdr.simulate(transmittable, delay=-1.3e-9, doppler=2.1e3, snr_db=5, periods=4, seed=3)
    blind = ddsdr.acquire(samples, transmittable, 5e6).paths[0]
    known = ddsdr.acquire(samples, transmittable, 5e6, delay_std=1e-9).paths[0]
    assert known.delay_std_s == pytest.approx((blind.delay_std_s**-2 + 1e18) ** -0.5)
    with pytest.warns(ddsdr.DdsdrWarning, match="far outside"):
        far = ddsdr.acquire(np.roll(samples, 10), transmittable, 5e6, delay_std=1e-9).paths[0]
    assert far.delay_s == pytest.approx(2e-6, abs=1e-8)


def test_a_whole_number_of_paths_may_be_a_float(transmittable):
    samples = ddsdr.simulate(transmittable, delay=2e-6, snr_db=25, periods=64, echoes=[(1e-6, 0, -6)])
    assert len(ddsdr.acquire(samples, transmittable, 5e6, paths=2.0).paths) == 2


def test_the_map_leaves_out_dc_as_acquire_does(transmittable):
    def power(dc):
        samples = ddsdr.simulate(transmittable, delay=2.2e-6, snr_db=10, periods=64, dc_offset=dc)
        return ddsdr.delay_doppler_map(samples, transmittable, 5e6).power

    np.testing.assert_allclose(power(30.0), power(3.0), atol=1e-3 * power(3.0).max())


def test_a_dead_scrap_at_the_start_does_not_cost_the_phase():
    pilot = ddsdr.gps_ca(31)
    samples = ddsdr.simulate(pilot, delay=291e-6, doppler=203.3, snr_db=-14, periods=10, sample_rate=4e6)
    samples[:1164] = ddsdr.simulate(pilot, snr_db=-14, periods=1, sample_rate=4e6, delay=6e-4, seed=1)[:1164]
    path = ddsdr.acquire(samples, pilot, 4e6, max_doppler=5e3).paths[0]
    assert abs(path.doppler_hz - 203.3) < 4 * path.doppler_std_hz < 8


@pytest.mark.parametrize("share", [0.05, 0.24, 0.8])
def test_an_echo_is_found_wherever_the_period_begins(share):
    pilot = ddsdr.linear_chirp(0.05, 4e3, taper=0.2)
    echo = 2.9155e-3, 0, -16
    samples = ddsdr.simulate(pilot, delay=share * 0.05, snr_db=30, periods=10, sample_rate=8e3, echoes=[echo])
    direct, second = ddsdr.acquire(samples, pilot, 8e3, paths=2).paths
    assert second.delay_s - direct.delay_s == pytest.approx(echo[0], abs=5e-6)


def test_rough_weights_of_a_long_search_agree_with_the_exact_ones():
    from dataclasses import replace

    from ddsdr.receiver.fit.likelihood import ReceivedSampling

    exact = ReceivedSampling(10e-6, 7.5e6, 5e6, 200, ddsdr.Butterworth(5, 7e6))
    noise = np.random.default_rng(0).normal(size=2 * exact.length).view(complex)
    error = replace(exact, searched=True).weights(noise) - exact.weights(noise)
    assert 0 < np.linalg.norm(error) < 0.02 * np.linalg.norm(exact.weights(noise))


def test_a_drifting_search_equals_a_direct_sum_and_keeps_its_false_alarm_rate(transmittable):
    from ddsdr.receiver.config import configure
    from ddsdr.receiver.detection.detector import Detector

    detector = Detector(configure(transmittable, 5e6, dict(carrier=2e7)), 40, 3, 20e3, drifting=True)
    link = dict(delay=3.217e-6, periods=120, carrier=2e7, crystal_ppm=-730)
    clean = ddsdr.simulate(transmittable, **link)
    noisy = ddsdr.simulate(transmittable, snr_db=-10, **link)
    direct = sum(
        abs(np.vdot(c, y)) ** 2 / np.vdot(c, c).real
        for c, y in zip(*(x.reshape(3, -1) for x in (clean, noisy)), strict=True)
    )
    found = detector.detect(noisy, 1e-3)
    assert 0.65 < found.en0 / (direct / np.var(noisy - clean)) < 1.05
    assert found.candidate.doppler == pytest.approx(14.6e3, abs=300)
    noise = np.random.default_rng(0).normal(size=(300, 12_000)).astype(np.float32).view(np.complex64)
    assert sum(detector.detect(each, 0.1).candidate is not None for each in noise) <= 30
