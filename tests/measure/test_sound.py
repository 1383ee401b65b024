"""Real passband pilots, against a sum of cosines at the times that the sound was sent."""

import io
import json
import re
import shlex
import warnings
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal
from scipy.io import wavfile
from scipy.signal import resample

import ddsdr
from ddsdr import DdsdrWarning, InputError, Pilot
from ddsdr.model.baseband import passband_of

pytestmark = pytest.mark.filterwarnings("error::ddsdr.DdsdrWarning")

RATE, PERIOD, DELAY, CENTRE = 48000, 0.02, 7.3217e-3, 8e3
TONES = np.arange(120, 201) / PERIOD
PHASES = np.random.default_rng(1).uniform(0, 2 * np.pi, TONES.size)


def wave(times, phases=PHASES):
    return np.cos(2 * np.pi * np.outer(times, TONES) + phases).sum(axis=1) / 40


def heard(speed=0.0, delay=DELAY, rate=RATE, noise=0.01, periods=30):
    """At half the amplitude, through a loudspeaker that turns the phase."""
    times = np.arange(round(periods * PERIOD * rate)) / rate
    sound = 0.5 * wave(times * (1 - speed / 343) - delay, PHASES + 1)
    return sound + np.random.default_rng(2).normal(0, noise, times.size)


PLAYED = wave(np.arange(round(PERIOD * RATE)) / RATE)
PILOT = Pilot.from_samples(PLAYED, RATE)


@pytest.mark.parametrize(("speed", "rate"), [(0.07, RATE), (-1.3, 44100), (3.7, RATE)])
def test_a_walker_is_followed_with_true_levels(speed, rate):
    result = ddsdr.track(heard(speed, rate=rate), PILOT, rate, propagation_speed=343)
    rows = result.rows
    assert rows["locked"].all() and len(rows) >= 28 and result.summary["carrier_hz"] == CENTRE
    assert np.abs(rows["range_m"] - 343 * DELAY - speed * rows["time_s"]).max() < 1e-3
    assert np.abs(rows["speed_mps"] - speed).max() < 0.02
    noise_in_band = 0.01**2 * (TONES.size / PERIOD) / (rate / 2)
    snr_db = 10 * np.log10(0.25 * np.mean(PLAYED**2) / noise_in_band)
    assert rows["gain_db"].mean() == pytest.approx(20 * np.log10(0.5), abs=0.1)
    assert rows["snr_db"].mean() == pytest.approx(snr_db, abs=0.4)


def test_the_plain_receiver_sees_the_doppler_shift():
    samples, doppler = heard(0.31), -0.31 / 343 * CENTRE
    assert ddsdr.estimate(samples, PILOT, RATE)["doppler_hz"].mean() == pytest.approx(doppler, abs=0.05)
    path = ddsdr.acquire(samples, PILOT, RATE).paths[0]
    assert path.doppler_hz == pytest.approx(doppler, abs=0.1) and abs(path.delay_s - DELAY) < 2e-6


def test_a_complex_pilot_at_a_frequency_offset_agrees():
    pilot = Pilot(np.exp(1j * PHASES) / 40, PERIOD, 4.4e3)
    options = {"frequency_offset": CENTRE, "carrier": CENTRE, "propagation_speed": 343}
    path = ddsdr.search(heard(0.31), pilot, RATE, **options).paths[0]
    assert path["speed_mps"] == pytest.approx(0.31, abs=0.01) and abs(path["delay_s"] - DELAY) < 2e-6


def test_the_default_span_covers_a_walk_but_no_twin_of_a_chirp():
    def span(pilot):
        pilot = replace(pilot, carrier=18e3, propagation_speed=343)
        return ddsdr.acquire(pilot.samples(500, 1000), pilot, 500).max_doppler

    noise_like = Pilot.from_samples(np.exp(1j * np.random.default_rng(3).uniform(0, 7, 100)), 500)
    assert span(noise_like) == pytest.approx(4 / 343 * 18e3)
    assert span(ddsdr.linear_chirp(0.2, 400)) < 0.5 / 0.2


def test_codes_and_pilots_made_for_radios_stay_at_baseband():
    chips = np.random.default_rng(4).choice([-1.0, 1.0], 511)
    codes = [Pilot.from_samples(chips, RATE), Pilot.from_samples(np.kron(chips, [1, 1, -1, -1]), 4e6)]
    for pilot in (*codes, ddsdr.m_sequence(7, 8e3), ddsdr.gps_ca(3), replace(PILOT, receiver_rate=8e3)):
        assert passband_of(pilot) is None
    on_a_radio = ddsdr.simulate(PILOT, delay=DELAY, doppler=3.3, snr_db=20, periods=8, sample_rate=RATE)
    found = ddsdr.search(on_a_radio, PILOT, RATE, carrier=144e6, max_doppler=20)
    assert found.summary["bandwidth_hz"] == RATE and found.summary["carrier_hz"] == 144e6
    assert abs(found.paths[0]["gain_db"]) < 0.1
    with pytest.warns(DdsdrWarning, match="that radio's --carrier"):
        ddsdr.search(on_a_radio, PILOT, RATE, propagation_speed=343)


def test_a_band_that_the_samples_cannot_hold_is_refused():
    with pytest.raises(InputError, match="end at 8 kHz; record at a higher"):
        ddsdr.acquire(heard(rate=16000), PILOT, 16000)
    with pytest.raises(InputError, match="narrow --bandwidth"):
        ddsdr.acquire(heard(rate=22050), PILOT, 22050, bandwidth=9e3)


def test_stereo_is_two_microphones_and_light_is_not_assumed_in_silence(cli):
    wavfile.write("played.wav", RATE, (PLAYED * 32767).astype("<i2"))
    both = np.stack([heard(), heard(delay=DELAY - 1 / 343)], axis=1)
    wavfile.write("heard.wav", RATE, (both * 32767).astype("<i2"))
    command = ("acquire", "heard.wav", "--pilot", "played.wav", "--json")
    done = cli(*command, "--reference-channel", 1, "--propagation-speed", "343m/s")
    assert done.err == "" and json.loads(done.out)["paths"][0]["range_m"] == pytest.approx(1, abs=1e-3)
    assert "--propagation-speed 343" in cli(*command).err
    found = ddsdr.search("heard.wav", ddsdr.read_pilot("played.wav"), channel=1, propagation_speed=343)
    assert found.paths[0]["range_m"] == pytest.approx(343 * DELAY - 1, abs=1e-3)


def test_the_loudspeaker_page_finds_the_book(cli):
    page = (Path(__file__).parents[2] / "docs/guides/sound.md").read_text(encoding="utf-8")
    build, export, _, measure = map(shlex.split, re.findall(r"(?m)^ddsdr (.*)", page.replace("\\\n", "")))
    assert cli(*build).err == cli(*export).err == ""
    rate, played = wavfile.read("played.wav")
    looped = np.tile(played.astype(float), 40)
    sound = 0.3 * np.roll(looped, 777) + 0.05 * np.roll(looped, 777 + 140)
    wavfile.write("heard.wav", rate, np.random.default_rng(5).normal(sound, 30).astype("<i2"))
    done = cli(*measure)
    rows = np.genfromtxt("heard.csv", delimiter=",", names=True)
    assert done.status == 0 and "warning" not in done.err and Path("heard.png").exists()
    assert np.median(rows["range_m"][rows["path"] == 1]) == pytest.approx(140 / rate * 343 / 2, abs=1e-3)


def test_a_phone_hears_its_own_chirp_played_faster(recordings):
    rate, both = wavfile.read(recordings / "sonar/heard.wav")
    faster = resample(both[:200000, 0].astype(float), 199990)
    with pytest.warns(DdsdrWarning):  # of the room, and of the speed of light
        result = ddsdr.track(faster, ddsdr.read_pilot(recordings / "sonar/played.wav"), rate)
    rows = result.rows[result.rows["locked"] == 1]
    assert len(rows) >= 15 and abs(result.summary["carrier_hz"] - 15e3) <= 10
    assert np.abs(rows["delay_s"] * rate - 2507.8 + 50e-6 * rate * rows["time_s"]).max() < 1
    assert rows["doppler_hz"].mean() == pytest.approx(0.75, abs=0.1)


@pytest.mark.parametrize("rate", [16e3, 48e3])
def test_rows_of_sound_come_soon_after_their_samples(rate):
    time = np.arange(round(0.05 * rate)) / rate
    played = signal.chirp(time, 2e3, 0.05, 6e3) * signal.windows.tukey(time.size, 0.2)
    heard = np.tile(np.roll(played, 123), 160) + 0.01 * np.random.default_rng(0).normal(size=160 * time.size)
    receiver, waits = ddsdr.Receiver(ddsdr.Pilot.from_samples(played, rate), rate), []
    for number, piece in enumerate(np.split(heard, 400), 1):
        rows = receiver.push(piece)
        waits += [number * 0.02 - each for each in rows["time_s"][rows["locked"] == 1] if each > 1.5]
    assert len(waits) > 115 and max(waits) < 0.5


def test_a_pipe_hands_on_its_samples_in_short_pieces(monkeypatch):
    monkeypatch.setattr(
        "sys.stdin", SimpleNamespace(buffer=io.BytesIO(bytes(2 * 48_000)), isatty=lambda: False)
    )
    with ddsdr.open_recording("-", datatype="ri16_le", sample_rate=48e3) as pipe, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert {len(chunk.samples) for chunk in pipe.chunks()} == {960}


@pytest.mark.parametrize("snr_db", [-8, -11, -13])
def test_a_weak_sound_whose_slices_are_longer_than_a_usual_dwell_is_followed(snr_db):
    pilot = ddsdr.m_sequence(7, chip_rate=4e3)
    samples = ddsdr.simulate(pilot, delay=2.3e-3, snr_db=snr_db, periods=120, sample_rate=8e3)
    rows = ddsdr.estimate(samples, pilot, 8e3, coherent_periods=11, max_doppler=5)
    assert rows["locked"].sum() >= 9 and np.nanmax(np.abs(rows["delay_s"] - 2.3e-3) / rows["delay_std_s"]) < 4
