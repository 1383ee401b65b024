"""Channels that are no single path: reverberant rooms, one sweep, analog filters and distortion."""

import json

import numpy as np
import pytest
from scipy import io, signal
from scipy.io import wavfile

import ddsdr

pytestmark = pytest.mark.filterwarnings("ignore::ddsdr.DdsdrWarning")

RATE = 8000
AIR = "--propagation-speed", 343


def room(seed, length=1200, level=0.02):
    taps = level * np.random.default_rng(seed).normal(size=length) * np.exp(-np.arange(length) / 250)
    taps[[0, 41]] = 1, -0.5
    return signal.lfilter(*signal.butter(2, [150, 3400], "band", fs=RATE), taps)


def sweep(law):
    return signal.chirp(np.arange(RATE) / RATE, 20, 1, 3990, law, phi=-90)


def heard_once(played, taps, start=2345, seed=0):
    samples = 1e-4 * np.random.default_rng(seed).normal(size=14000)
    samples[start:][: played.size + taps.size - 1] += 0.2 * signal.fftconvolve(played, taps)
    return samples


def mismatch(got, first, taps, start):
    """Of an impulse response that begins at the sample `first`, with no shift or scale left free."""
    wanted = np.zeros(len(got))
    wanted[start - first :][: taps.size] = taps
    return np.linalg.norm(got - wanted) / np.linalg.norm(wanted)


@pytest.mark.parametrize("law", ["logarithmic", "linear", "quadratic"])
def test_one_sweep_of_any_law_gives_the_room_s_impulse_response(law):
    played, taps = sweep(law), room(1)
    result = ddsdr.profile(heard_once(played, taps), ddsdr.Pilot.from_samples(played, RATE), RATE)
    first = round(result.summary["impulse_response_start_s"] * RATE)
    assert result.summary["played_once"] and result.paths[0]["doppler_hz"] is None
    assert mismatch(result.arrays["impulse_response"], first, 0.2 * taps, 2345) < 0.05


def test_a_track_of_one_sweep_says_which_commands_measure_it():
    played = sweep("logarithmic")
    result = ddsdr.track(heard_once(played, room(1)), ddsdr.Pilot.from_samples(played, RATE), RATE)
    assert "only once" in result.summary["failure"]


def test_a_sweep_s_harmonics_are_no_first_path():
    played = signal.chirp(np.arange(RATE) / RATE, 20, 1, 1900, "logarithmic", phi=-90)
    samples = heard_once(played + 0.3 * played**2, np.array([1.0]))
    found = ddsdr.search(samples, ddsdr.Pilot.from_samples(played, RATE), RATE, first_path=True)
    assert found.paths[0]["delay_s"] * RATE == pytest.approx(2345, abs=0.1)


def test_the_errors_of_one_sweep_cover_its_noise():
    played, errors = sweep("linear"), []
    for seed in range(30):
        samples = heard_once(0.005 * played, np.array([1.0]), seed=seed)
        (path,) = ddsdr.search(samples, ddsdr.Pilot.from_samples(played, RATE), RATE).paths
        errors.append((path["delay_s"] - 2345 / RATE) / path["delay_std_s"])
    assert 0.5 < np.sqrt(np.mean(np.square(errors))) < 1.4


def test_a_sweep_that_repeats_is_not_taken_for_one_that_does_not():
    played, taps = signal.chirp(np.arange(2000) / RATE, 10, 0.25, 3990, "logarithmic", phi=-90), room(2)
    period = np.roll(np.fft.irfft(np.fft.rfft(played) * np.fft.rfft(taps, 2000)), 777)
    samples = np.tile(period, 5) + 1e-3 * np.random.default_rng(0).normal(size=10000)
    result = ddsdr.profile(samples, ddsdr.Pilot.from_samples(played, RATE), RATE, max_doppler=0)
    first = round(result.summary["impulse_response_start_s"] * RATE)
    assert not result.summary["played_once"]
    assert mismatch(result.arrays["impulse_response"], first, taps, 777) < 0.05


def test_wideband_sound_is_not_told_to_give_an_intermediate_frequency(cli):
    played = np.random.default_rng(3).choice([-0.5, 0.5], 511)
    wavfile.write("played.wav", RATE, played.astype("f4"))
    heard = np.tile(np.roll(played, 100), 40) + 0.05 * np.random.default_rng(0).normal(size=40 * 511)
    wavfile.write("heard.wav", RATE, heard.astype("f4"))
    done = cli("estimate", "heard.wav", "--pilot", "played.wav", *AIR, "-o", "rows.npy")
    rows = np.load("rows.npy")
    assert done.status == 0 and "intermediate" not in done.err
    assert 0.6 < np.sqrt(np.nanmean(((rows["delay_s"] - 100 / RATE) / rows["delay_std_s"]) ** 2)) < 1.3


@pytest.mark.parametrize("name", ["room.wav", "room.npy", "room.mat", "room.sigmf-meta"])
def test_the_command_writes_each_channel_s_impulse_response_on_one_time_axis(cli, name):
    played, ears = sweep("logarithmic"), [(room(4), 2345), (0.5 * room(5), 2351)]
    wavfile.write("played.wav", RATE, played.astype("f4"))
    wavfile.write("heard.wav", RATE, np.column_stack([heard_once(played, *ear) for ear in ears]).astype("f4"))
    done = cli("profile", "heard.wav", "--pilot", "played.wav", *AIR, "--impulse-response", name, "--json")
    read = {
        "wav": lambda: wavfile.read(name)[1],
        "npy": lambda: np.load(name),
        "mat": lambda: io.loadmat(name)["impulse_response"],
        "sigmf-meta": lambda: np.fromfile("room.sigmf-data", "<f4").reshape(-1, 2),
    }
    first = round(json.loads(done.out)["impulse_response_start_s"] * RATE)
    for got, (taps, start) in zip(read[name.split(".")[1]]().T, ears, strict=True):
        assert mismatch(got, first, 0.2 * taps, start) < 0.05


def test_a_radio_s_impulse_response_is_complex():
    pilot = ddsdr.zadoff_chu(127, 1e6)
    taps = np.array([0.5j, 0, 0, -0.2, 0.1 + 0.1j])
    period = np.roll(np.fft.ifft(np.fft.fft(pilot.samples(1e6)) * np.fft.fft(taps, 127)), 50)
    samples = np.tile(period, 200) + 0.01 * np.random.default_rng(0).normal(size=200 * 127)
    result = ddsdr.profile(samples, pilot, 1e6, remove_dc=False)
    got, first = result.arrays["impulse_response"], round(result.summary["impulse_response_start_s"] * 1e6)
    assert got[50 - first :][:5] == pytest.approx(taps, abs=0.01)


def test_the_real_sweep_arrives_when_a_plain_correlation_says(recordings):
    found = ddsdr.search(recordings / "sweep/heard.wav", recordings / "sweep/played.wav", max_doppler=0)
    assert found.paths[0]["delay_s"] == pytest.approx(2.51106, abs=1e-4)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_chirp_in_a_still_reverberant_room_is_tracked_against_the_whole_channel(seed):
    pulse, frequencies = signal.chirp(np.arange(1600) / RATE, 300, 0.2, 2800), np.fft.rfftfreq(4000, 1 / RATE)
    loudspeaker = 0.1 + 1 / (1 + (frequencies / 600) ** 4)
    spectrum = np.fft.rfft(room(seed, level=0.15), 4000) * np.fft.rfft(pulse, 4000) * loudspeaker
    delays = 0.123 + 140e-6 * 0.5 * np.arange(14)
    samples = np.fft.irfft(spectrum * np.exp(-2j * np.pi * np.outer(delays, frequencies))).ravel()
    samples += 2e-3 * np.random.default_rng(0).normal(size=samples.size)
    arguments = samples, ddsdr.Pilot.from_samples(pulse, RATE), RATE
    options = {"pilot_period": 0.5, "propagation_speed": 343}
    result = ddsdr.track(*arguments, **options)
    assert result.rows["locked"].all() and result.summary["drift_ppm"] == pytest.approx(140, abs=1)
    assert np.std(np.diff(result.rows["delay_s"])) < 1e-6
    assert ddsdr.profile(*arguments, **options).summary["moving_share"] < 0.01


def edge_heavy(count=200):
    """A pilot with most of its power at the band's edges, as a designed one has."""
    places = np.linspace(-1, 1, count + 1)
    phases = np.exp(2j * np.pi * np.random.default_rng(6).random(count + 1))
    return ddsdr.Pilot(phases * (0.2 + places**6), 1e-4, (count + 1) / 1e-4)


def periods_of(spectrum, snr_db, count=100):
    period = np.fft.ifft(np.fft.ifftshift(spectrum))
    noise = np.random.default_rng(0).normal(size=(count * period.size, 2)) @ [1, 1j]
    return np.tile(period / period.std(), count) + noise * 10 ** (-snr_db / 20) / np.sqrt(2)


@pytest.mark.parametrize("earlier_db", [-300, -12])
def test_an_analog_filter_s_precursor_is_no_earlier_path_and_a_real_one_is(earlier_db):
    pilot = edge_heavy()
    frequencies = pilot.frequencies / pilot.bandwidth
    response = signal.freqs(*signal.cheby1(5, 0.5, 0.5, analog=True), frequencies)[1]
    paths = 1 + 1j * 10 ** (earlier_db / 20) * np.exp(2j * np.pi * frequencies * 2.2)
    samples = periods_of(pilot.coefficients * response * paths * np.exp(-2j * np.pi * frequencies * 30.3), 40)
    earlier = ddsdr.search(samples, pilot, pilot.bandwidth).summary["earlier_path"]
    assert (earlier is None) == (earlier_db < -100)


def test_a_transmitter_s_distortion_widens_the_errors_only_by_what_it_does():
    pilot = edge_heavy()
    sent = pilot.samples(8 * pilot.bandwidth) / np.sqrt(pilot.power)
    sent = sent - 0.04 * sent * np.abs(sent) ** 2 + 0.03j * sent.conj()
    spectrum = np.fft.fft(sent)[np.arange(-100, 101)] * np.exp(-2j * np.pi * pilot.frequencies * 17.3e-6)
    with pytest.warns(ddsdr.DdsdrWarning, match="distortion in a radio"):
        rows = ddsdr.estimate(
            periods_of(spectrum, 45), pilot, pilot.bandwidth, coherent_periods=10, first_path=True
        )
    error = np.sqrt(np.mean((rows["delay_s"] - 17.3e-6) ** 2))
    assert 0.3 < error / np.median(rows["delay_std_s"]) < 1.5 and rows["misfit_db"].min() > 10


@pytest.mark.parametrize("phase", [0.3, 1.0, 2.2])
def test_an_iq_image_that_beats_slowly_is_within_a_stretch_s_doppler_error(phase):
    pilot = ddsdr.m_sequence(6, chip_rate=1e6)
    clean = ddsdr.simulate(pilot, delay=3.2e-6, doppler=2.0, snr_db=35, periods=500, sample_rate=2e6)
    samples = clean + 0.03 * np.exp(1j * phase) * clean.conj()
    (stretch,) = ddsdr.track(samples, pilot, 2e6, coherent_periods=5).summary["stretches"]
    assert abs(stretch["doppler_hz"] - 2.0) < 3 * stretch["doppler_std_hz"] < 1


def test_a_pilot_s_empty_harmonics_leave_no_false_floor_in_the_delay_spread():
    rng = np.random.default_rng(7)
    pilot = ddsdr.Pilot(
        np.exp(2j * np.pi * rng.random(129)) * ~np.isin(np.arange(129), [50, 71, 80]), 129e-6, 1e6
    )
    delays = 30e-6 + np.sort(rng.uniform(0, 12e-6, 60))
    gains = rng.normal(size=(60, 2)) @ [1, 1j]
    response = np.exp(-2j * np.pi * np.outer(pilot.frequencies, delays)) @ gains
    full = ddsdr.Pilot(np.exp(2j * np.pi * rng.random(129)), 129e-6, 1e6)
    holed, whole = (
        ddsdr.profile(periods_of(each.coefficients * response, 40), each, 1e6, paths=1, remove_dc=False)
        for each in (pilot, full)
    )
    assert holed.summary["rms_delay_spread_s"] == pytest.approx(whole.summary["rms_delay_spread_s"], rel=0.05)
