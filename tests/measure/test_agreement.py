"""One capture gives one answer, whichever function reads it and however long it is."""

import numpy as np
import pytest

import ddsdr

pytestmark = pytest.mark.filterwarnings("ignore::ddsdr.DdsdrWarning")


@pytest.mark.parametrize("periods", [1000, 5000])
def test_an_undersampled_profile_does_not_depend_on_the_length(periods):
    pilot = ddsdr.Pilot(np.exp(2j * np.pi * np.random.default_rng(3).random(255)), 255 / 2e6, 2e6)
    rate, taps = 128 / pilot.period, [(0.0, 1.0), (1.62e-6, 0.5j)]
    samples = ddsdr.simulate(pilot, sample_rate=rate, delay=17.31e-6, taps=taps, snr_db=25, periods=periods)
    result = ddsdr.profile(samples, pilot, rate)
    assert len(result.paths) == 2
    assert result.summary["rms_delay_spread_s"] == pytest.approx(0.4 * 1.62e-6, rel=0.02)


@pytest.mark.parametrize("seed", range(2))
def test_all_take_the_peak_of_a_chirp_that_only_its_drift_tells(seed):
    pilot = ddsdr.linear_chirp(200e-6, 2e6, sweep=1.7e6)
    taps = [(0.0, 1.0), (3e-6, 0.63 * np.exp(1.7j * seed))]
    link = {"delay": 64.34e-6, "taps": taps, "snr_db": -8, "crystal_ppm": 41.8, "periods": 400, "seed": seed}
    samples = ddsdr.simulate(pilot, sample_rate=2.5e6, carrier=915e6, **link)
    rows = ddsdr.track(samples, pilot, 2.5e6, carrier=915e6, interval=4e-3).rows
    shifts = [
        np.median(rows["doppler_hz"][rows["locked"] == 1]),
        ddsdr.search(samples, pilot, 2.5e6, carrier=915e6).paths[0]["doppler_hz"],
        ddsdr.profile(samples, pilot, 2.5e6, carrier=915e6).paths[0]["doppler_hz"],
    ]
    assert shifts == pytest.approx([-41.8e-6 * 915e6] * 3, abs=100)


@pytest.mark.parametrize("late", [0, 1])
def test_a_channel_that_starts_with_nan_is_compared_at_the_same_time(late):
    pilot, link = ddsdr.m_sequence(7, 1e6), {"sample_rate": 4e6, "crystal_ppm": 20, "carrier": 1e9}
    channels = [
        ddsdr.simulate(pilot, delay=delay, snr_db=20, periods=300, seed=seed, **link)
        for seed, delay in enumerate((43.2e-6, 40e-6))
    ]
    both = np.stack(channels, axis=1)
    both[:40_000, late] = np.nan
    path = ddsdr.search(both, pilot, 4e6, carrier=1e9, reference_channel=1).paths[0]
    assert abs(path["delay_s"] - 3.2e-6) < 5 * path["delay_std_s"] < 1e-8


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", [16, 38])
def test_paths_of_a_dense_room_that_merge_in_the_fit_do_no_harm(seed):
    pilot = ddsdr.Pilot(np.exp(2j * np.pi * np.random.default_rng(1).random(127)), 127 / 20e6, 20e6)
    room = {"multipath": "TDL-A", "delay_spread": 100e-9, "seed": seed}
    samples = ddsdr.simulate(pilot, sample_rate=25e6, delay=1e-6, snr_db=30, periods=100, **room)
    assert 50e-9 < ddsdr.profile(samples, pilot, 25e6).summary["rms_delay_spread_s"] < 200e-9


FUNCTIONS = [ddsdr.estimate, ddsdr.track, ddsdr.acquire, ddsdr.search, ddsdr.delay_doppler_map, ddsdr.profile]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_every_function_takes_options_alike(function):
    pilot = ddsdr.m_sequence(5, 1e6)
    samples = ddsdr.simulate(pilot, sample_rate=4e6, delay=3.21e-6, snr_db=20, periods=40)
    nothing = dict.fromkeys(["pfa", "paths", "frequency_offset", "invert_spectrum", "bursts", "interval"])
    assert repr(function(samples, pilot, 4e6, **nothing)) == repr(function(samples, pilot, 4e6))
    with pytest.raises(ddsdr.InputError, match="did you mean 'max_doppler'"):
        function(samples, pilot, 4e6, max_dopler=1e3)
    with pytest.raises(ddsdr.InputError, match="no option 'filled_band'"):
        function(samples, pilot, 4e6, filled_band=1e6)
