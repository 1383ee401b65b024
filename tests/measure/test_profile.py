"""The channel's profile, against closed forms and against rooms whose taps are known."""

import tracemalloc

import numpy as np
import pytest

import ddsdr

BAND, RATE, COUNT, DELAY = 2e6, 2.5e6, 127, 17.31e-6
PERIOD = COUNT / BAND
PILOT = ddsdr.Pilot(np.exp(2j * np.pi * np.random.default_rng(5).random(COUNT)), PERIOD, BAND)
TAPS = [(0.0, 1.0), (1.62e-6, 0.5j), (6.13e-6, -0.0316)]
FREE = {"crystal_ppm": 3.0, "carrier": 1e9}


def sound(options=None, pilot=PILOT, rate=RATE, **channel):
    channel = {"delay": DELAY, "snr_db": 25, "periods": 200, "taps": TAPS, **channel}
    return ddsdr.profile(ddsdr.simulate(pilot, sample_rate=rate, **channel), pilot, rate, **(options or {}))


def moments(delays, powers):
    return np.average(delays, weights=powers), np.sqrt(np.cov(delays, aweights=powers, ddof=0))


def tap_moments(taps):
    return moments([delay for delay, _ in taps], [abs(gain) ** 2 for _, gain in taps])


def response_of(taps, frequencies):
    return sum(gain * np.exp(-2j * np.pi * frequencies * delay) for delay, gain in taps)


def assert_has_taps(result, taps=TAPS, delay=DELAY):
    assert len(result.paths) == len(taps)
    for path, (lag, gain) in zip(result.paths, taps, strict=True):
        assert abs(path["delay_s"] - delay - lag) < min(5 * path["delay_std_s"], 0.03 / BAND)
        assert path["gain_db"] == pytest.approx(20 * np.log10(abs(gain)), abs=0.4)
    mean, spread = tap_moments(taps)
    assert result.summary["rms_delay_spread_s"] == pytest.approx(spread, rel=0.01)
    assert result.summary["mean_delay_s"] == pytest.approx(delay + mean, abs=0.01 / BAND)


def test_three_paths_between_free_running_radios():
    result = sound(**FREE)
    assert_has_taps(result)
    assert result.paths[0]["snr_db"] == pytest.approx(25, abs=0.2)
    assert result.paths[0]["doppler_hz"] == pytest.approx(-3000, abs=1)
    samples = ddsdr.simulate(PILOT, sample_rate=RATE, snr_db=20, periods=20)
    assert result.paths[0].keys() == ddsdr.search(samples, PILOT, RATE).paths[0].keys()

    arrays = result.arrays
    truth = response_of(TAPS, arrays["frequency_hz"])
    turned = truth * np.exp(1j * np.angle(np.vdot(truth, arrays["response"])))
    assert 0.7 < np.sqrt(np.mean(np.abs((arrays["response"] - turned) / arrays["response_std"]) ** 2)) < 1.4
    for lag, gain in TAPS:
        drawn = np.interp(DELAY + lag, arrays["delay_s"], arrays["power_db"])
        assert drawn == pytest.approx(20 * np.log10(abs(gain)), abs=0.7)


def test_data_bits_dc_lost_samples_a_fade_and_a_late_start():
    faults = {"bit_periods": 20, "lost": [(0.012, 37)], "fades": [(0, 0.003, 80), (0.02, 0.004, 80)]}
    result = sound(periods=600, dc_offset=0.5, **faults)
    assert_has_taps(result)
    assert result.summary["stretch_count"] >= 2
    assert 440 < result.summary["periods"] <= 490
    assert result.summary["moving_share"] == 0
    assert np.isnan(result.arrays["response"]).nonzero()[0].tolist() == [COUNT // 2]  # DC's harmonic


def test_a_new_lock_on_another_path_is_laid_over_the_old():
    first, second = [(0.0, 1.0), (4.1e-6, 0.9j)], [(0.0, 0.9), (4.1e-6, 1j)]
    parts = [
        ddsdr.simulate(PILOT, sample_rate=RATE, delay=delay, taps=taps, snr_db=25, periods=100)
        for delay, taps in ((DELAY, first), (41.7e-6, second))
    ]
    result = ddsdr.profile(np.concatenate(parts), PILOT, RATE)
    assert result.summary["stretch_count"] == 2
    assert sorted(path["delay_s"] - DELAY for path in result.paths) == pytest.approx([0, 4.1e-6], abs=2e-9)


@pytest.mark.parametrize(("model", "spread"), [("TDL-A", 1.5e-6), ("TDL-C", 0.6e-6)])
def test_a_dense_room_has_the_spread_of_its_band_limited_response(model, spread):
    room = {"taps": (), "multipath": model, "delay_spread": spread, "seed": 3}
    result = sound(snr_db=30, **room, **FREE)
    # The truth is one noiseless period's spectrum.
    period = ddsdr.simulate(PILOT, sample_rate=2 * BAND, delay=DELAY, periods=3, **room)[
        2 * COUNT : 4 * COUNT
    ]
    truth = np.fft.fft(period, norm="forward")[np.arange(COUNT) - COUNT // 2] / PILOT.coefficients
    assert np.abs(result.arrays["response"]) == pytest.approx(np.abs(truth), abs=0.02)

    delays, taper = np.linspace(0, PERIOD, 4000), np.kaiser(COUNT + 2, 6.3)[1:-1]
    figures = []
    for response in (truth, response_of([(DELAY, 1)], PILOT.frequencies)):
        power = np.abs(np.exp(2j * np.pi * np.outer(delays, PILOT.frequencies)) @ (response * taper)) ** 2
        figures.append(moments(delays, power * (power > 1e-4 * power.max())))
    (mean, wide), (_, own) = figures
    assert result.summary["spread_from"] == "profile"
    assert result.summary["rms_delay_spread_s"] == pytest.approx(np.sqrt(wide**2 - own**2), rel=0.02)
    assert result.summary["mean_delay_s"] == pytest.approx(mean, abs=0.02 / BAND)


def test_noise_and_sidelobes_give_one_path_no_spread():
    result = sound(pilot=ddsdr.m_sequence(5, 1e6), rate=4e6, taps=(), snr_db=-5, periods=400)
    assert len(result.paths) == 1
    assert result.summary["rms_delay_spread_s"] == 0
    assert result.summary["threshold_db"] > result.summary["noise_db"] + 10


def test_the_dynamic_range_leaves_weak_paths_out_of_the_spread():
    summary = sound({"dynamic_range_db": 20}).summary
    assert summary["peak_db"] - summary["threshold_db"] == pytest.approx(20)
    assert summary["rms_delay_spread_s"] == pytest.approx(tap_moments(TAPS[:2])[1], rel=0.005)
    with pytest.raises(ddsdr.InputError, match="between 10 and 50"):
        sound({"dynamic_range_db": 90})


def test_empty_harmonics_give_no_response():
    numbers = np.arange(COUNT) - COUNT // 2
    filled = (np.abs(numbers) <= 50) & (np.abs(numbers - 20) > 2)
    arrays = sound(pilot=ddsdr.Pilot(PILOT.coefficients * filled, PERIOD, BAND), doppler=900.0).arrays
    assert arrays["frequency_hz"].size == 101
    assert arrays["frequency_hz"][np.isnan(arrays["response"])] * PERIOD == pytest.approx(range(18, 23))


def test_a_pulse_shows_echoes_in_the_silence_after_it_and_a_tone_is_taken_away():
    pulse, taps = ddsdr.linear_chirp(20e-6, BAND), [(0.0, 1.0), (47.3e-6, 0.3j)]
    options = {"pilot_period": 100e-6}
    result = sound(options, pulse, taps=taps, doppler=700.0, **options)
    assert [path["delay_s"] - DELAY for path in result.paths] == pytest.approx([0, 47.3e-6], abs=0.02 / BAND)
    assert result.paths[0]["doppler_hz"] == pytest.approx(700, abs=1)
    assert result.paths[0]["snr_db"] == pytest.approx(25, abs=0.3)
    with pytest.warns(ddsdr.DdsdrWarning, match="a tone"):
        assert_has_taps(sound(tones=[(311.7e3, 10)], periods=600))


def test_a_weak_moving_echo_shows_beside_strong_still_ones():
    lag, shift = 11.2e-6, 1234.0
    result = sound(echoes=[(lag, shift, -33)], periods=400, **FREE)
    lead, mover = result.paths[0], result.paths[3]
    assert lead["delay_s"] == pytest.approx(DELAY, abs=3 * lead["delay_std_s"])
    assert mover["delay_s"] == pytest.approx(DELAY + lag, abs=3 * mover["delay_std_s"])
    assert mover["doppler_hz"] == pytest.approx(shift - 3000, abs=3 * mover["doppler_std_hz"])
    assert mover["gain_db"] == pytest.approx(-33, abs=1)
    spread = tap_moments([*TAPS, (lag, 10 ** (-33 / 20))])[1]
    assert result.summary["rms_delay_spread_s"] == pytest.approx(spread, rel=0.01)
    assert result.summary["still_delay_spread_s"] == pytest.approx(tap_moments(TAPS)[1], rel=0.01)
    arrays = result.arrays
    strongest = np.nanmean(10 ** (arrays["time_moving_db"] / 10), axis=0).argmax()
    assert arrays["map_delay_s"][strongest] == pytest.approx(DELAY + lag, abs=0.3 / BAND)


def test_an_echo_beyond_the_doppler_span_is_named():
    with pytest.warns(ddsdr.DdsdrWarning, match=r"an echo lies 2[12](\.\d+)? kHz"):
        sound(echoes=[(11.2e-6, 21.5e3, -10)], periods=80)


def test_undersampling_hides_the_response_unless_drift_parts_the_harmonics():
    with pytest.warns(ddsdr.DdsdrWarning, match="share a bin"):
        still = sound(rate=64 / PERIOD)
    assert_has_taps(still)
    assert np.isfinite(still.arrays["response"]).sum() <= 1
    drifting = sound(rate=64 / PERIOD, periods=800, clock_ppm=20, doppler=500.0)
    assert drifting.summary["shared_share"] == 0
    truth = np.abs(response_of(TAPS, drifting.arrays["frequency_hz"]))
    assert np.abs(drifting.arrays["response"]) == pytest.approx(truth, abs=0.03)


def test_each_interval_has_its_own_channel():
    rooms = [TAPS[:2], [(0.0, 1.0), (3.3e-6, -0.3)]]
    parts = [
        ddsdr.simulate(PILOT, sample_rate=RATE, delay=1e-6, taps=taps, snr_db=25, periods=100)
        for taps in rooms
    ]
    result = ddsdr.profile(np.concatenate(parts), PILOT, RATE, interval=50 * PERIOD)
    assert len(result.intervals) == len(result.summary["intervals"]) == 4
    for index, part in enumerate(result.intervals):
        assert part.summary["time_s"] == pytest.approx((index + 0.5) * 50 * PERIOD, abs=PERIOD)
        assert part.summary["rms_delay_spread_s"] == pytest.approx(
            tap_moments(rooms[index // 2])[1], rel=0.02
        )


def test_references():
    cabled = sound({"reference_channel": 1}, reference_channel=True, hardware_delay=40e-6, **FREE)
    assert_has_taps(cabled)
    assert cabled.paths[0]["doppler_hz"] == pytest.approx(0, abs=1)
    late = sound({"relative_to_first_path": True, "carrier": 1e9}, taps=[(0, 0.4), (3.1e-6, 1)])
    assert [path["range_m"] for path in late.paths] == pytest.approx([3.1e-6 * 299792458, 0], abs=0.5)
    assert late.arrays["delay_s"][late.arrays["power_db"].argmax()] == pytest.approx(3.1e-6, abs=0.2 / BAND)


def test_no_pilot_is_no_error():
    result = sound(snr_db=-70, periods=70)
    assert not result.detected
    assert "no peak" in result.summary["failure"]
    with pytest.raises(ddsdr.InputError, match="nothing to draw"):
        ddsdr.plot_profile(result)


def test_memory_does_not_grow_with_the_capture():
    block = ddsdr.simulate(PILOT, sample_rate=2 * BAND, delay=DELAY, snr_db=20, periods=1000)
    samples, held = np.tile(block, 7), []

    def note_memory(_):
        held.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.start()

    ddsdr.profile(samples, PILOT, 2 * BAND, coherent_periods=1000, on_interval=note_memory)
    tracemalloc.stop()
    assert len(held) == 7 and held[-2] < held[2] + block.nbytes


@pytest.mark.parametrize("radios", [{}, {"bit_periods": 20, **FREE}], ids=["shared", "free"])
def test_moving_echoes_leave_no_ghosts_on_the_still_paths(radios):
    movers = [(0.07e-6, -83.0, -22.0), (0.41e-6, 171.0, -25.0)]  # both in the strongest path's cell
    result = sound(echoes=movers, snr_db=35, periods=1500, **radios)
    shifts, power = result.arrays["map_doppler_hz"], result.arrays["doppler_moving_db"]
    delays, elsewhere = result.arrays["map_delay_s"] - DELAY, np.ones(shifts.size, bool)
    for lag, shift, level in movers:
        near = np.abs(shifts - shift) < 6 * (shifts[1] - shifts[0])
        elsewhere &= ~near
        by_delay = 10 * np.log10((10 ** (power[near] / 10)).sum(axis=0))
        assert by_delay.max() == pytest.approx(level, abs=0.5)
        assert np.interp(TAPS[1][0], delays, by_delay) < level - 25
        (path,) = [each for each in result.paths if abs(each["gain_db"] - level) < 1]
        assert path["delay_s"] == pytest.approx(DELAY + lag, abs=0.1 / BAND)
    assert power[elsewhere].max() < power.max() - 27
    assert len(result.paths) == len(TAPS) + len(movers)


def test_a_short_last_run_of_frames_leaves_no_ghost():
    arrays = sound(echoes=[(0.07e-6, -83.0, -22.0)], snr_db=35, periods=3000).arrays
    by_delay = 10 * np.log10((10 ** (arrays["doppler_moving_db"] / 10)).sum(axis=0))
    assert np.interp(DELAY + TAPS[1][0], arrays["map_delay_s"], by_delay) < -22 - 24


def test_phase_noise_and_a_fade_are_not_taken_for_motion():
    for fault in ({"phase_noise_dbc": -80}, {"fades": [(0.03, 0.02, 3)]}):
        result = sound(periods=1500, **fault, **FREE)
        assert len(result.paths) == len(TAPS) and result.summary["moving_share"] < 1e-4
