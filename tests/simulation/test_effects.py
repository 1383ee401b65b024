"""The effects of a real link, each against a closed form or a sum over harmonics at every sample time."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from ddsdr.errors import InputError
from ddsdr.model.pilot import Pilot
from ddsdr.model.waveforms import m_sequence
from ddsdr.simulation.capture import simulate
from ddsdr.simulation.channel import Channel
from ddsdr.simulation.multipath import PROFILES, draw_taps
from ddsdr.simulation.phase_noise import phase_blocks
from ddsdr.simulation.stream import Simulation

PERIOD, BANDWIDTH, RATE, LIGHT = 2e-6, 10e6, 21.7e6, 299_792_458
PILOT = Pilot([0.1, 0.1j] @ np.random.default_rng(1).normal(size=(2, 20)), PERIOD, BANDWIDTH, carrier=2.4e9)
HARMONICS = np.arange(-10, 10)
TRUTH = {"delay": 337.7e-9, "doppler": -2345.6, "gain": 0.6 - 0.3j, "sample_rate": RATE}


def waveform(time, pilot=PILOT, gains=1):
    return np.exp(2j * np.pi * np.outer(time / pilot.period, HARMONICS)) @ (pilot.coefficients * gains)


def received(sent, count):
    t = np.arange(count) / RATE
    return TRUTH["gain"] * sent(t - TRUTH["delay"]) * np.exp(2j * np.pi * TRUTH["doppler"] * t)


def same(actual, expected, tolerance=4e-6):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    ("scale", "carrier", "wave_speed", "speed", "acceleration"),
    [(1, 2.4e9, LIGHT, -7100.0, 294.0), (2500, 18e3, 343.0, -1.3, 2.1)],
    ids=["radio", "sound"],
)
def test_motion_and_a_crystal_delay_the_passband_wave(scale, carrier, wave_speed, speed, acceleration):
    pilot = replace(PILOT, period=PERIOD * scale, bandwidth=BANDWIDTH / scale, carrier=carrier)
    delay, extra = 337.7e-9 * scale, 211e-9 * scale
    motion = {"speed": speed, "acceleration": acceleration, "propagation_speed": wave_speed}
    echo = (extra, 0, -6, 0.8, 0.7, -0.4)
    samples = simulate(
        pilot, periods=1700, sample_rate=RATE / scale, delay=delay, crystal_ppm=31, echoes=[echo], **motion
    )
    t = np.arange(samples.size) / (RATE / scale)

    def path(start, speed, acceleration):
        growth = (speed * t + acceleration * t**2 / 2) / wave_speed + 31e-6 * t
        return waveform(t - start - growth, pilot) * np.exp(-2j * np.pi * carrier * growth)

    second = 10**-0.3 * np.exp(0.8j) * path(delay + extra, speed + 0.7, acceleration - 0.4)
    same(samples, path(delay, speed, acceleration) + second)


def test_data_bits_follow_an_accelerating_delay():
    options = {"periods": 1700, "acceleration": 5e3, "propagation_speed": 343, "delay": 337.7e-9}
    signs = simulate(PILOT, bit_periods=3, **options) / simulate(PILOT, **options)
    t = np.arange(signs.size) / 20e6
    bit = np.floor((t - 337.7e-9 - 5e3 * t**2 / 2 / 343) / (3 * PERIOD) + 1e-4 / 120)
    flips = np.diff(np.sign(signs.real)) != 0
    assert flips.sum() > 200
    assert not (flips & (np.diff(bit) == 0)).any()


@pytest.mark.parametrize("bit_periods", [None, 2])
def test_taps_are_a_sum_of_paths(bit_periods):
    taps = [(0, 0.2j), (43e-9, -0.9 + 0.1j), (1.21e-6, 0.3)]
    options = {**TRUTH, "periods": 40, "bit_periods": bit_periods, "speed": 3e3}
    paths = [gain * simulate(PILOT, **options | {"delay": TRUTH["delay"] + late}) for late, gain in taps]
    same(simulate(PILOT, taps=taps, **options), sum(paths))


@pytest.mark.parametrize("name", PROFILES)
def test_rooms_have_unit_power_and_their_delay_spread_on_average(name):
    rng = np.random.default_rng(3)
    rooms = np.array([draw_taps(name, 70e-9, rng) for _ in range(3000)])
    delays, gains = rooms[0, :, 0].real, rooms[:, :, 1]
    power = np.mean(np.abs(gains) ** 2, axis=0)
    assert power.sum() == pytest.approx(1, abs=0.03)
    assert np.sqrt(np.cov(delays, aweights=power, ddof=0)) == pytest.approx(70e-9, rel=0.02)
    first = gains[:, delays == 0].sum(axis=1)
    rice_db = 10 * np.log10(abs(first.mean()) ** 2 / first.var())
    printed = {"TDL-D": 13.3, "TDL-E": 22}  # the K-factors under the standard's tables
    assert rice_db == pytest.approx(printed[name], abs=0.3) if name in printed else rice_db < -20


def test_the_seed_picks_the_room_and_no_effect_changes_the_noise():
    room = {"multipath": "tdl-c", "delay_spread": 50e-9, "phase_noise_dbc": -80, "periods": 20}
    first, again, other = (simulate(PILOT, seed=seed, **room) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert np.abs(first - other).mean() > 0.1
    noise = simulate(PILOT, seed=1, snr_db=5, periods=20) - simulate(PILOT, periods=20)
    same(simulate(PILOT, seed=1, snr_db=5, **room) - first, noise)


@pytest.mark.parametrize(
    ("rate", "corners", "bands"),
    [(2e6, (300, 100e3), [3e3, 30e3, 300e3]), (50e3, (100, 5e3), [3, 10, 30, 100, 1e3, 10e3])],
)
def test_phase_noise_has_its_spectrum(rate, corners, bands):
    blocks = phase_blocks(-85, corners, rate, 2**16, np.random.SeedSequence(4))
    phase = np.concatenate([next(blocks) for _ in range(64)])
    f, steps = signal.welch(np.diff(phase), rate, nperseg=2**17)
    for low in bands:
        band = (f >= low) & (f < 2 * low)
        measured = steps[band] / 2 / (2 * np.sin(np.pi * f[band] / rate)) ** 2
        expected = 10**-8.5 * (1 / (1 + (f[band] / corners[1]) ** 2) + (corners[0] / f[band]) ** 3)
        assert 10 * np.log10(np.mean(measured / expected)) == pytest.approx(0, abs=0.6)


def test_phase_noise_turns_both_channels_alike():
    options = {**TRUTH, "periods": 3000, "reference_channel": True}
    turned = simulate(PILOT, phase_noise_dbc=-80, phase_noise_corners=(1, 200e3), **options)
    ratio = turned / simulate(PILOT, **options)
    same(np.abs(ratio), 1)
    same(ratio[:, 0], ratio[:, 1])
    variance = 1e-8 * 2 * 200e3 * np.arctan(RATE / 2 / 200e3)
    assert np.angle(ratio[:, 0]).var() == pytest.approx(variance, rel=0.06)


def test_the_transmitters_image_travels_with_the_pilot_and_the_receivers_mirrors_everything():
    skew = np.exp(0.25j * np.pi)
    sent = simulate(PILOT, periods=9, tx_image_db=20, **TRUTH)
    same(sent, received(lambda t: waveform(t) + 0.1 * skew * waveform(t).conj(), sent.size))
    options = {**TRUTH, "periods": 9, "snr_db": 10, "frequency_offset": 3e6, "tones": [(1e6, 0)]}
    clean = simulate(PILOT, **options)
    same(simulate(PILOT, rx_image_db=-40, dc_offset=0.1, **options), clean + 0.01 * skew * clean.conj() + 0.1)


def test_the_amplifier_compresses_the_envelope_and_keeps_the_power():
    def rapp(t):
        return waveform(t) / (1 + (abs(waveform(t)) ** 2 / (PILOT.power * 10**0.5)) ** 2) ** 0.25

    scale = np.sqrt(PILOT.power / np.mean(abs(rapp(np.arange(1000) * PERIOD / 1000)) ** 2))
    samples = simulate(PILOT, periods=9, amplifier_backoff_db=5, **TRUTH)
    same(samples, scale * received(rapp, samples.size), 1e-3)
    assert np.abs(samples - received(waveform, samples.size)).max() > 0.05


def radio_filter(f, passband, analog):
    skirt = abs(f) <= RATE / 2
    if passband:
        skirt = np.cos(np.interp(2 * abs(f) / RATE, [passband, 2 - passband], [0, np.pi / 2])) ** 2
    return skirt * signal.freqs(*signal.butter(4, 1, analog=True), f / (analog / 2))[1]


@pytest.mark.parametrize(("passband", "inverted"), [(0.6, False), (0.6, True), (None, True)])
def test_signal_and_noise_pass_the_radios_filter(passband, inverted):
    radio = {"radio_passband": passband, "analog_bandwidth": 15e6, "invert_spectrum": inverted}
    options = {**TRUTH, **radio, "frequency_offset": 4.3e6, "periods": 8000}
    clean = simulate(PILOT, **options)
    t, sense = np.arange(500) / RATE, -1 if inverted else 1
    at = HARMONICS / PERIOD
    lines = TRUTH["gain"] * PILOT.coefficients * np.exp(-2j * np.pi * at * TRUTH["delay"])
    at = 4.3e6 + sense * (at + TRUTH["doppler"])
    lines = (lines.conj() if inverted else lines) * radio_filter(at, passband, 15e6)
    same(clean[:500], np.exp(2j * np.pi * np.outer(t, at)) @ lines)

    noise = simulate(PILOT, snr_db=7, **options) - clean
    f, density = signal.welch(noise, RATE, nperseg=127, return_onesided=False, detrend=False)
    shape = sum(abs(radio_filter(f + alias * RATE, passband, 15e6)) ** 2 for alias in (-1, 0, 1))
    floor = abs(TRUTH["gain"]) ** 2 * PILOT.power / (BANDWIDTH * 10**0.7)
    np.testing.assert_allclose(density, floor * shape, rtol=0.08)


def test_a_pulse_is_the_pilot_file_padded_with_zeros():
    pulse = np.random.default_rng(2).normal(size=(31, 2)) @ [0.3, 0.3j]
    pilot, options = Pilot.from_samples(pulse, 1e6), {"sample_rate": 1e6, "periods": 300}
    clean = simulate(pilot, pilot_period=100e-6, delay=7e-6, **options)
    same(clean, np.tile(np.pad(pulse, (7, 62)), 300))
    noise = simulate(pilot, pilot_period=100e-6, delay=7e-6, snr_db=10, **options) - clean
    assert noise.var() == pytest.approx(np.mean(abs(pulse) ** 2) / 10, rel=0.03)
    same(simulate(pilot, pilot_period=100.5e-6, **options)[201:232], pulse, 0.02)


@pytest.mark.parametrize("played", [False, True], ids=["baseband", "real"])
def test_a_real_capture_is_the_passband_wave_at_the_time_it_was_sent(played):
    pilot = replace(PILOT, period=5e-3, bandwidth=4e3, carrier=9e3, propagation_speed=343)
    baseband = pilot

    def sound(t):
        return (waveform(t, baseband) * np.exp(2j * np.pi * 9e3 * t)).real

    if played:
        pilot = replace(Pilot.from_samples(sound(np.arange(240) / 48e3), 48e3), propagation_speed=343)
    options = {"delay": 1.234e-3, "hardware_delay": 0.31e-3, "speed": -0.7, "acceleration": 0.4, "real": True}
    options |= {"taps": [(0, 1), (0.27e-3, -0.5)], "periods": 400, "reference_channel": True}
    clean = simulate(pilot, **options)
    t = np.arange(96000) / 48e3
    sent = t - 1.544e-3 - (-0.7 * t + 0.2 * t**2) / 343
    assert clean.dtype == np.float32
    same(clean, np.column_stack([sound(sent) - sound(sent - 0.27e-3) / 2, sound(t - 0.31e-3)]))
    noise = simulate(pilot, snr_db=10, **options) - clean
    assert noise.var() * 4e3 / 24e3 == pytest.approx(np.mean(sound(t) ** 2) / 10, rel=0.02)


def test_all_effects_together_stream_in_flat_memory():
    air = {"multipath": "TDL-A", "delay_spread": 50e-9, "speed": 30, "acceleration": 9, "crystal_ppm": 12}
    radios = {"phase_noise_dbc": -90, "tx_image_db": 30, "rx_image_db": 30, "amplifier_backoff_db": 3}
    channel = Channel(snr_db=10, radio_passband=0.8, analog_bandwidth=9e6, pilot_period=5e-6, **air, **radios)
    simulation = Simulation(PILOT, channel, periods=30_000)
    tracemalloc.start()
    peak = max(np.abs(chunk.view(np.float32)).max() for chunk in simulation)
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert memory < 0.8 * simulation.length * 8
    assert 0 < peak < simulation.likely_peak()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"multipath": "TDL-F", "delay_spread": 1e-7}, "choose from TDL-A"),
        ({"multipath": "TDL-A"}, "go together"),
        ({"multipath": "TDL-A", "delay_spread": 1e-7, "taps": [(0, 1)]}, "the model or the taps"),
        ({"taps": [(0, 0)]}, "gain is zero"),
        ({"taps": [0, 1]}, "list of"),
        ({"echoes": [(0, 0)]}, "phase_rad"),
        ({"speed": 3, "carrier": 2.4}, "need a carrier"),
        ({"speed": 300, "propagation_speed": 343}, "times the propagation speed"),
        ({"crystal_ppm": 1e6}, "parts per million"),
        ({"phase_noise_dbc": 90}, "such as -90"),
        ({"phase_noise_corners": (1, 2)}, "no level"),
        ({"phase_noise_dbc": -90, "phase_noise_corners": 3}, "two frequencies"),
        ({"radio_passband": 80}, "such as 0.8"),
        ({"pilot_period": 1e-6}, "shorter than its pulse"),
        ({"real": True}, "holds 0 to 24 kHz"),
        ({"real": True, "rx_image_db": 30}, "no Q"),
        ({"pilot_period": 5}, "period's unit"),
    ],
)
def test_a_bad_effect_names_its_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        simulate(PILOT, **options)


def test_an_echo_comes_and_goes():
    pilot, echo = m_sequence(5, 1e6), (2.3e-6, 170.0, -6, 0.4, 0, 0)

    def heard(*echoes):
        return simulate(pilot, echoes=echoes, periods=2000, sample_rate=2e6)

    without, always = heard(), heard(echo)
    time = np.arange(always.size) / 2e6
    for start, end in ((0.01, 0.04), (0.05, 0)):
        expected = np.where((time >= start) & (time < (end or 1)), always, without)
        np.testing.assert_allclose(heard((*echo, start, end)), expected, atol=1e-6)
    for times, words in (
        ((0.02, 0.01), "earlier time first"),
        ((9, 0), "capture ends"),
        ((-1, 0), "count sec"),
    ):
        with pytest.raises(InputError, match=words):
            heard((*echo, *times))
