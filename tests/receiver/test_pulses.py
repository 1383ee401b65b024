"""Pilots that do not fill their period: pulses among other data, pauses, and periods given wrongly."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from signals import noise, noise_like, rms, shifted, turned

import ddsdr
from ddsdr import DdsdrWarning, InputError, Pilot

pytestmark = pytest.mark.filterwarnings("error::ddsdr.DdsdrWarning")

RATE, LENGTH, CARRIER, LAG, COUNT = 1.92e6, 128, 739e6, 873.41, 12


def sync_symbol():
    """LTE's primary synchronization symbol of root 29: 3GPP TS 36.211, 6.11.1."""
    n, spectrum = np.arange(63), np.zeros(LENGTH, complex)
    spectrum[n - 31] = np.exp(-1j * np.pi * 29 * n * (n + 1) / 63) * (n != 31)
    return np.fft.ifft(spectrum) * LENGTH / np.sqrt(62)


PULSES = {
    "sync": sync_symbol(),
    "noise-like": noise_like(np.random.default_rng(1), LENGTH),
    "chirp": np.exp(1j * np.pi * 0.68 * (np.arange(LENGTH) - 63.5) ** 2 / LENGTH),
}


def train(kind, period, doppler, snr_db, drift=0.0, data=0.0, seed=0):
    """Pulses `period` samples apart, with other data of this power between them."""
    rng, size = np.random.default_rng(seed), round(COUNT * period)
    pulses, between = np.zeros(size + 1500, complex), noise(rng, size, data)
    for start in LAG + np.arange(COUNT) * period * (1 + drift):
        pulses[int(start) - 200 :][: LENGTH + 400] += shifted(np.pad(PULSES[kind], 200), start % 1)
        between[int(start) - 4 :][: LENGTH + 9] = 0
    return turned(pulses[:size] + between, doppler / RATE) + noise(rng, size, 10 ** (-snr_db / 10))


def pilot(kind):
    return Pilot.from_samples(PULSES[kind], RATE)


def in_sigmas(rows, doppler, drift=0.0):
    delays = LAG / RATE + drift * (rows["time_s"] - LAG / RATE)
    return np.abs(
        [
            (rows["delay_s"] - delays) / rows["delay_std_s"],
            (rows["doppler_hz"] - doppler) / rows["doppler_std_hz"],
        ]
    )


@pytest.mark.parametrize(
    ("kind", "period", "doppler", "drift"),
    [("sync", 9600, 35200, -35200 / CARRIER), ("sync", 2000.37, -20300, 0), ("noise-like", 9600, 2300, 0)],
)
def test_pulses_far_off_tune_are_measured_apart_from_the_data(kind, period, doppler, drift):
    samples = train(kind, period, doppler, 10, drift, data=3.0)
    rows = ddsdr.estimate(samples, pilot(kind), RATE, pilot_period=period / RATE, carrier=CARRIER)
    assert rows["locked"].sum() >= COUNT - 1 and np.nanmax(in_sigmas(rows, doppler, drift)) < 4.5
    assert np.nanmax(rows["delay_std_s"]) * RATE < 0.05
    assert np.nanmean(rows["snr_db"]) == pytest.approx(10, abs=0.7)


def test_a_file_padded_with_zeros_is_a_pulse_too():
    samples = train("sync", 2000, 31000, 10, data=1.0)
    padded = Pilot.from_samples(np.pad(PULSES["sync"], (0, 2000 - LENGTH)), RATE)
    result = ddsdr.track(samples, padded, RATE, carrier=CARRIER)
    assert result.rows["locked"].all() and in_sigmas(result.rows, 31000).max() < 4.5
    assert result.summary["stretches"][0]["start_s"] * RATE == pytest.approx(LAG, abs=3)


def test_a_doubtful_tooth_keeps_the_delay_and_widens_the_doppler_s_error():
    """Pulses 5 ms apart give Doppler modulo 200 Hz, and twelve weak ones cannot say which multiple."""
    sigmas = []
    for seed in range(5):
        samples = train("noise-like", 9600, 2300, 0, seed=seed)
        result = ddsdr.track(samples, pilot("noise-like"), RATE, pilot_period=5e-3, max_doppler=5e3)
        rows, whole = result.rows, result.summary["stretches"][0]
        assert rows["locked"].all() and rms(rows["delay_s"] * RATE - LAG) < 0.1
        assert rows["doppler_floor_hz"].min() > 50 and np.isnan(rows["phase_cycles"]).all()
        assert np.abs((rows["doppler_hz"] - 2300 + 100) % 200 - 100).max() < 200 / 5
        sigmas += [in_sigmas(rows, 2300).max(), abs(whole["doppler_hz"] - 2300) / whole["doppler_std_hz"]]
    assert max(sigmas) < 4


@pytest.mark.parametrize(("snr_db", "data"), [(-4, 0.0), (0, 1.0), (10, 1.0)])
def test_a_chirp_s_errors_cover_its_slide_along_the_ridge(snr_db, data):
    for seed in range(3):
        samples = train("chirp", 2000, 22300, snr_db, -22300 / CARRIER, data, seed)
        rows = ddsdr.estimate(samples, pilot("chirp"), RATE, pilot_period=2000 / RATE, carrier=CARRIER)
        assert rows["locked"].sum() >= COUNT - 2 and np.nanmax(in_sigmas(rows, 22300, -22300 / CARRIER)) < 4


@pytest.mark.parametrize("given", [None, 4e-3, 2.5e-3])
def test_a_wrong_period_is_put_right(given):
    samples, options = train("sync", 9600, 9000, 10, data=1.0), {"pilot_period": given, "carrier": CARRIER}
    with pytest.warns(DdsdrWarning) as caught:
        ddsdr.track(samples, pilot("sync"), RATE, **options)
    assert any("give --pilot-period 5ms" in str(each.message) for each in caught)


def test_a_search_reads_on_to_find_the_period():
    samples = train("sync", 38400, 9000, 10, data=1.0)[:160_000]
    samples[: int(LAG) + LENGTH] = samples[1100:][: int(LAG) + LENGTH]
    for count, advice in ((160_000, "give --pilot-period 20ms"), (60_000, "only once")):
        found = ddsdr.acquire(np.array_split(samples[:count], 40), pilot("sync"), RATE, carrier=CARRIER)
        assert not found.detected and advice in found.failure


@pytest.mark.parametrize(
    "layout", [[1490, 3, 570], [5300, 4, 3000], [300, 3, 2000, 3, 100], [300, *[2, 1000] * 6]]
)
@pytest.mark.parametrize("snr_db", [5, 30])
def test_pauses_neither_bias_a_search_nor_split_a_path(layout, snr_db):
    """The layout is samples of silence and periods of the pilot, in turn."""
    rng = np.random.default_rng(2)
    sent = noise_like(rng, 1000)
    air = np.concatenate([np.tile(sent, n) if index % 2 else np.zeros(n) for index, n in enumerate(layout)])
    samples = turned(shifted(air, 0.37), 33 / RATE) + noise(rng, air.size, 10 ** (-snr_db / 10))
    (path,) = ddsdr.acquire(samples, Pilot.from_samples(sent, RATE), RATE, paths=3).paths
    assert abs(path.delay_s * RATE - layout[0] % 1000 - 0.37) < 4 * path.delay_std_s * RATE < 0.15
    assert abs(path.doppler_hz - 33) < 4 * path.doppler_std_hz < 15 and abs(path.gain_db) < 0.3


def test_a_calibration_belongs_to_the_pulse_s_period():
    period, options = 2000 / RATE, {"max_doppler": 400}
    cable, link = (train("noise-like", 2000, 0, 25, seed=seed) for seed in (1, 2))
    stored = ddsdr.calibrate(cable, pilot("noise-like"), RATE, pilot_period=period, **options)
    options |= {"calibration": stored}
    rows = ddsdr.track(shifted(link, 3.21), pilot("noise-like"), RATE, pilot_period=period, **options).rows
    assert rows["delay_s"].mean() * RATE == pytest.approx(3.21, abs=0.01)
    for other in (None, 2 * period):
        with pytest.raises(InputError, match="calibrate again"):
            ddsdr.track(link, pilot("noise-like"), RATE, pilot_period=other, **options)


def test_both_lte_cells_and_their_drift(cli, recordings):
    capture = recordings / "lte/rtl-sdr-739MHz-1.92Msps.cf32"
    assert cli("pilot", "lte-pss", "--nid2", 1, "-o", "pss").status == 0
    given = capture, "--sample-rate", "1.92M", "--carrier", "739M", "--pilot", "pss"
    flags = "--pilot-period", "5ms", "--paths", 2
    assert cli("estimate", *given, *flags, "-o", "rows.npy", "--summary", "s.json").status == 0
    rows, summary = np.load("rows.npy"), json.loads(Path("s.json").read_text())
    assert summary["drift_ppm"] == pytest.approx(-47.7, abs=1.5)
    for path, cell in enumerate((1419.45, 6999.1)):
        own = rows[(rows["path"] == path) & (rows["locked"] == 1)]
        assert len(own) >= 13 and abs(own["doppler_hz"].mean() - 35.2e3) < 700
        assert rms((own["delay_s"] + 47.7e-6 * own["time_s"]) * RATE % 9600 - cell) < 0.4
    assert "give --pilot-period 4.999" in cli("acquire", *given).out
    assert cli("estimate", *given, "--bursts", "-o", "rows.npy").err.startswith("arrivals     32\n")


@pytest.mark.parametrize(("speed", "acceleration"), [(0.0, 0.2), (0.1, 0.6), (1.0, -0.5)])
def test_a_chirp_of_sound_is_followed_past_the_span_of_its_search(speed, acceleration):
    pilot = ddsdr.linear_chirp(0.05, 4e3, taper=0.2, duty_cycle=0.4)
    sound = {"carrier": 10e3, "propagation_speed": 343}
    samples = ddsdr.simulate(
        pilot,
        delay=0.011,
        snr_db=20,
        periods=80,
        sample_rate=8e3,
        speed=speed,
        acceleration=acceleration,
        **sound,
    )
    rows = ddsdr.track(samples, pilot, 8e3, **sound).rows
    time = rows["time_s"]
    assert rows["locked"].all()
    error = rows["range_m"] - 0.011 * 343 - time * (speed + acceleration * time / 2)
    assert np.abs(error / rows["range_std_m"]).max() < 5
    assert np.abs((rows["speed_mps"] - speed - acceleration * time) / rows["speed_std_mps"]).max() < 5


def test_a_pulse_just_outside_the_span_is_not_locked_on_its_alias():
    def ramp(since):
        return np.exp(2j * np.pi * (1e6 / 50e-6 * since / 2 - 5e5) * since)

    time, doppler, carrier = np.arange(200000) / 2e6, 5700.0, 24e9
    since = (time * (1 + doppler / carrier) - 7.3e-6) % 100e-6
    samples = np.where(since < 50e-6, ramp(since), 0) * np.exp(2j * np.pi * doppler * time)
    samples += 0.2 * np.random.default_rng(0).normal(size=(time.size, 2)) @ [1, 1j]
    options = {"pilot_period": 100e-6, "max_doppler": 4.8e3, "carrier": carrier, "interval": 5e-3}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ddsdr.DdsdrWarning)  # the ramp is not band-limited
        result = ddsdr.track(samples, ddsdr.Pilot.from_samples(ramp(time[:100]), 2e6), 2e6, **options)
    rows = result.rows[result.rows["locked"] == 1]
    assert (np.abs(rows["doppler_hz"] - doppler) < 5 * rows["doppler_std_hz"]).all()
    assert len(rows) or "outside" in result.summary["failure"]


@pytest.mark.parametrize("seed", range(6))
def test_data_after_a_pulse_is_no_earlier_path(seed):
    rng, pilot = np.random.default_rng(seed), ddsdr.nr_pss(2)
    pulse = pilot.samples(7.68e6) / np.sqrt(pilot.power)
    samples = 0.004 * rng.normal(size=(8, 15360, 2)) @ [1, 1j]
    samples[:, 5000 : 5000 + pulse.size] += pulse
    samples[:, 5000 + pulse.size : 6000] += 0.7 * rng.normal(size=(8, 1000 - pulse.size, 2)) @ [1, 1j]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ddsdr.DdsdrWarning)
        found = ddsdr.search(samples.ravel(), pilot, 7.68e6, pilot_period=2e-3, max_doppler=5e3, periods=1)
    assert found.detected and found.summary["earlier_path"] is None
