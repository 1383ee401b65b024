"""A row for each arrival of a preamble, against the truth and the Cramér-Rao bound."""

import json
import shlex
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.io import wavfile
from signals import in_pieces, noise, noise_like, rms, shifted, turned

import ddsdr
from ddsdr import DdsdrWarning, Pilot

pytestmark = pytest.mark.filterwarnings("error::ddsdr.DdsdrWarning")

RATE, LENGTH = 20e6, 160
OPTIONS = {"bursts": True, "carrier": 2.4e9}
PILOTS = {
    "noise-like": Pilot.from_samples(noise_like(np.random.default_rng(1), LENGTH), RATE),
    "wifi": ddsdr.wifi_ltf(),
    "chirp": ddsdr.linear_chirp(LENGTH / RATE, RATE, sweep=16e6),
}


class Packets:
    """Each a preamble and then `data` samples, in noise of unit power, with its own time, level and shift."""

    def __init__(self, kind, levels_db, count=30, data=500, reach=1e5, gaps=(1100, 1700), seed=0):
        rng, self.pilot = np.random.default_rng(seed), PILOTS[kind]
        preamble = self.pilot.samples(RATE, LENGTH) / np.sqrt(self.pilot.power)
        self.starts = 300.37 + np.cumsum(rng.uniform(*gaps, count))
        self.levels_db, self.dopplers = np.resize(levels_db, count), rng.uniform(-reach, reach, count)
        self.clean = np.zeros(int(self.starts[-1]) + 1500, complex)
        for start, level_db, doppler in zip(self.starts, self.levels_db, self.dopplers, strict=True):
            packet = shifted(np.pad(np.r_[preamble, noise(rng, data)], 128), start % 1)
            gain = 10 ** (level_db / 20) * np.exp(2j * np.pi * rng.random())
            self.clean[int(start) - 128 :][: packet.size] += gain * turned(packet, doppler / RATE)
        self.noise = noise(rng, self.clean.size)
        self.samples = self.clean + self.noise

    def measured(self, samples=None):
        """Every arrival's row, which must lie within its stated errors."""
        rows = ddsdr.estimate(self.samples if samples is None else samples, self.pilot, RATE, **OPTIONS)
        assert len(rows) == len(self.starts) and rows["locked"].all()
        assert np.abs((rows["delay_s"] - self.starts / RATE) / rows["delay_std_s"]).max() < 4.5
        assert np.abs((rows["doppler_hz"] - self.dopplers) / rows["doppler_std_hz"]).max() < 4.5
        return rows


def test_delay_and_doppler_are_on_the_bound():
    packets = Packets("noise-like", 3, count=80)
    rows, energy = packets.measured(), 2 * LENGTH * 10**0.3
    delay_bound, doppler_bound = np.sqrt(12 / energy) / (2 * np.pi) / np.array([0.8 * RATE, LENGTH / RATE])
    assert rms(rows["delay_s"] - packets.starts / RATE) == pytest.approx(delay_bound, rel=0.25)
    assert rms(rows["doppler_hz"] - packets.dopplers) == pytest.approx(doppler_bound, rel=0.25)
    assert rms(rows["delay_std_s"]) == pytest.approx(delay_bound, rel=0.15)
    assert np.abs(rows["sample"] - packets.starts).max() < 0.7
    assert rows["snr_db"].mean() == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize(
    ("kind", "levels_db", "layout"),
    [
        ("wifi", -2, {}),
        ("wifi", [60, 3, 40, 10], {"data": 0}),
        ("wifi", 20, {"reach": 2.2e5}),  # beyond the span, where a sidelobe 64 samples early is higher
        ("wifi", 20, {"data": 0, "gaps": (160, 160.01)}),
        ("chirp", [0, 15, 30], {"data": 0}),
        ("chirp", [0, 15, 30], {}),
    ],
    ids=["weak", "60 dB apart", "off tune", "back to back", "chirps", "chirps and data"],
)
def test_every_arrival_is_found_within_its_errors(kind, levels_db, layout):
    Packets(kind, levels_db, **layout).measured()


def test_dc_is_fitted_away_and_echoes_widen_the_errors():
    packets = Packets("wifi", 25, count=12, data=0)
    assert packets.measured(packets.samples + 9 - 4j)["snr_db"].min() > 24
    with pytest.warns(DdsdrWarning, match="echoes"):
        packets.measured(packets.samples + 0.5j * shifted(packets.clean, 1.5))


def test_noise_gives_fewer_arrivals_than_asked_for_but_not_far_fewer():
    rng, rate, seconds, pfa = np.random.default_rng(3), 2e3, 60, 0.9
    pilot = Pilot.from_samples(noise_like(rng, 32, fill=2), rate)
    samples = noise(rng, round(rate * seconds)) * np.repeat([1, 100, 0.1], round(rate * seconds / 3))
    assert 0.1 < len(ddsdr.estimate(samples, pilot, rate, bursts=True, pfa=pfa)) / (pfa * seconds) < 1


def test_the_rows_do_not_depend_on_the_pieces(same_rows):
    packets = Packets("wifi", [5, 25], count=24, gaps=(5000, 6000))
    whole, parts = (
        in_pieces(ddsdr.Receiver(packets.pilot, RATE, **OPTIONS), packets.samples, count) for count in (1, 97)
    )
    assert len(whole) == 24 and same_rows(whole, parts)


def test_the_command_counts_arrivals_and_a_gap_s_time(cli):
    packets = Packets("wifi", [10, 20], count=12)
    cut = int(packets.starts[5]) + 900
    ddsdr.write_pilot("ltf", packets.pilot)
    path = ddsdr.write_recording("air", packets.samples / 100, RATE, carrier=2.4e9)
    metadata = json.loads(path.read_text())
    first = metadata["captures"][0] | {"core:global_index": 0}
    metadata["captures"] = [first, first | {"core:sample_start": cut, "core:global_index": cut + 12345}]
    path.write_text(json.dumps(metadata))
    done = cli(*shlex.split("estimate air --pilot ltf --bursts -o rows.npy --summary s.json --plot p.svg"))
    rows, summary = np.load("rows.npy"), json.loads(Path("s.json").read_text())
    assert done.status == 0 and done.err.startswith("arrivals     12\n")
    assert np.abs(rows["delay_s"] * RATE - packets.starts - 12345 * (packets.starts > cut)).max() < 0.1
    assert np.abs(rows["sample"] - packets.starts).max() < 0.6 and "range_m" not in rows.dtype.names
    assert (summary["jump_count"], summary["drift_ppm"], summary["stretches"]) == (0, None, [])
    assert summary["arrivals"]["doppler_hz"] == [rows["doppler_hz"].min(), rows["doppler_hz"].max()]
    assert "arrivals so far" in Path("p.svg").read_text()

    ddsdr.write_recording("quiet", packets.noise / 100, RATE)
    done = cli(*shlex.split("estimate quiet --pilot ltf --bursts --plot p.svg"))
    assert done.status == 1 and "no arrival of" in done.err
    for command in ("acquire", "calibrate", "estimate --two-way", "estimate --calibration s.json"):
        done = cli(*command.split(), "air", "--pilot", "ltf", "--bursts")
        assert done.status == 2 and "--bursts" in done.err


def test_a_reference_channel_gives_each_arrival_s_time_difference():
    packets = Packets("wifi", 20, count=10, data=0)
    other = shifted(packets.clean, -2.345) + packets.noise[::-1]
    other[int(packets.starts[3]) - 200 :][:500] = packets.noise[:500]
    both = np.stack([packets.samples, other], axis=1)
    result = ddsdr.track(both, packets.pilot, RATE, reference_channel=1, **OPTIONS)
    assert np.flatnonzero(result.rows["locked"] == 0).tolist() == [3] and "1 more" in repr(result)
    assert np.nanmax(np.abs(result.rows["range_m"] - 2.345 / RATE * 299792458)) < 0.4


def test_pings_of_sound_are_timed(cli):
    rate, starts = 48000, np.array([1000.3, 9000.8, 21234.5])
    times, rng = np.arange(480) / rate, np.random.default_rng(5)
    ping = np.hanning(480) * np.cos(
        2 * np.pi * np.outer(times, np.arange(6e3, 1e4, 100)) + rng.uniform(0, 7, 40)
    ).sum(1)
    heard = sum(shifted(np.pad(ping, (0, 29520)), start).real for start in starts) + rng.normal(0, 0.1, 30000)
    wavfile.write("ping.wav", rate, (ping * 1000).astype("<i2"))
    wavfile.write("heard.wav", rate, (heard * 500).astype("<i2"))
    done = cli(*shlex.split("estimate heard.wav --pilot ping.wav --bursts -o rows.npy"))
    assert "warning" not in done.err and np.abs(np.load("rows.npy")["delay_s"] * rate - starts).max() < 0.1


def arrivals(samples, preambles, rate, **options):
    pilots = [Pilot.from_samples(each, rate) for each in preambles]
    rows = ddsdr.track(samples, pilots, rate, bursts=True, **options).rows
    return rows[rows["locked"] == 1]


@pytest.mark.filterwarnings("ignore::ddsdr.DdsdrWarning")
def test_a_short_preamble_s_own_distortion_is_not_counted_as_noise():
    preamble, starts = np.isin(np.arange(16), [0, 2, 7, 9]).astype(float), 700 + 613 * np.arange(12)
    samples = noise(np.random.default_rng(0), 9000, 1e-3)
    for start in starts:
        samples[start - 1 :][:18] += np.convolve(preamble, [0.3, 1, 0.3]) * np.exp(1j * start)
    samples[8000:8600] += noise(np.random.default_rng(1), 600)  # other traffic, as strong
    assert arrivals(samples, [preamble], 2e6, carrier=1e9)["delay_s"] * 2e6 == pytest.approx(starts, abs=0.3)


def test_real_mode_s_frames_are_found_and_their_data_is_not(recordings):
    pilot = Pilot.from_samples(np.isin(np.arange(16), [0, 2, 7, 9]).astype(float), 2e6)
    capture = recordings / "mode-s/rtl-sdr-1090MHz-2Msps.cu8"
    with pytest.warns(DdsdrWarning):  # it is a little clipped
        rows = ddsdr.track(capture, pilot, 2e6, bursts=True, carrier=1090e6).rows
    late = rows["delay_s"] * 2e6 - np.loadtxt(recordings / "mode-s/frames.txt")[:, None]
    assert (np.abs(late).min(axis=1) <= 1).mean() > 0.93 and ((late > 1) & (late < 120)).sum() < 5


@pytest.mark.parametrize("noise_power", [0.01, 3.0])
def test_data_that_is_made_of_the_preamble_s_own_chirps_gives_no_arrival(noise_power):
    rng, up = np.random.default_rng(3), np.exp(1j * np.pi * (np.arange(128) - 64) ** 2 / 256)
    preamble, starts = np.r_[np.tile(up, 8), np.tile(up.conj(), 2)], [1500, 12000]
    samples = noise(rng, 22000, noise_power)
    for start in starts:
        packet = np.concatenate([preamble, *(np.roll(up, 4 * each) for each in rng.integers(32, size=50))])
        samples[start:][: packet.size] += packet
    assert arrivals(samples, [preamble], 125e3, max_doppler=2e3)["delay_s"] * 125e3 == pytest.approx(
        starts, abs=0.3
    )


def test_a_burst_counts_only_for_the_preamble_that_explains_it_unless_both_are_there():
    rng = np.random.default_rng(4)
    first = noise_like(rng, 400)
    second = 0.75 * first + 0.66 * noise_like(rng, 400)
    samples = noise(rng, 9000, 0.01)
    for start, preamble in ((1000, first), (3000, second), (6000, first), (6100, 0.8 * second)):
        samples[start:][:400] += preamble
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DdsdrWarning)
        rows = arrivals(samples, [first, second], 1e6, max_doppler=1e3)
    found = sorted(zip(np.rint(rows["delay_s"] * 1e6).tolist(), rows["pilot"].tolist(), strict=True))
    assert found[:3] == [(1000, 0), (3000, 1), (6000, 0)] and found[3:] in ([], [(6100, 1)])


def test_a_long_preamble_is_found_over_two_crystals_error():
    rng = np.random.default_rng(5)
    preamble, samples = noise_like(rng, 3000, 0.5), noise(rng, 8000)
    samples[2222:][:3000] += preamble
    (row,) = arrivals(turned(samples, -17.3e3 / 250e3), [preamble], 250e3, max_doppler=20e3)
    assert row["delay_s"] * 250e3 == pytest.approx(2222, abs=0.1) and row["doppler_hz"] == pytest.approx(
        -17.3e3, abs=3
    )
