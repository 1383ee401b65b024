"""Radar scenes against their truth. The captures are sums of harmonics, and share no code with ddsdr."""

from dataclasses import dataclass

import numpy as np
import pytest
from signals import in_pieces, noise, rms

import ddsdr
from ddsdr.receiver.cancellers.clutter_offset import ClutterOffset
from ddsdr.receiver.config import configure
from ddsdr.receiver.front.buffer import Block
from ddsdr.receiver.history import Findings
from ddsdr.receiver.radar.interval import Interval, Layout, Target
from ddsdr.receiver.radar.scene import Scene

pytestmark = pytest.mark.filterwarnings("error::ddsdr.DdsdrWarning")

COUNT, BAND, CARRIER = 31, 31e3, 2.4e9
PERIOD, CELL = COUNT / BAND, 1 / BAND
PHASES = np.exp(2j * np.pi * np.random.default_rng(4).random(COUNT)) / np.sqrt(COUNT)
PILOT = ddsdr.Pilot(PHASES, PERIOD, BAND)
OPTIONS = {"remove_clutter": True, "carrier": CARRIER, "interval": 0.1, "max_doppler": 300, "paths": 4}


@dataclass
class Mover:
    cells: float
    doppler: float
    level_db: float = 0.0
    rate: float = 0.0  # of the Doppler shift, in hertz a second
    start: float = 0.0
    end: float = np.inf
    carrier: float = CARRIER

    def cycles(self, time):
        return self.doppler * time + self.rate * time**2 / 2

    def delay(self, time):
        return self.cells * CELL - self.cycles(time) / self.carrier

    def samples(self, time, pilot=PILOT):
        harmonics = np.exp(2j * np.pi * np.outer(time - self.delay(time), pilot.frequencies))
        gain = 10 ** (self.level_db / 20) * np.exp(2j * np.pi * self.cycles(time))
        return harmonics @ pilot.coefficients * gain * ((time >= self.start) & (time < self.end))

    def errors(self, rows):
        time = rows["time_s"]
        return rows["delay_s"] - self.delay(time), rows["doppler_hz"] - self.doppler - self.rate * time


def capture(movers, seconds=2.0, rate=BAND, offset=0.0, pilot=PILOT, seed=0):
    """Noise of unit power, leakage 50 dB over it, and a wall."""
    time = np.arange(round(seconds * rate)) / rate
    paths = [Mover(5.3, 0, 50), Mover(9.6, 0, 25), *movers]
    echoes = sum(each.samples(time, pilot) for each in paths) * np.exp(2j * np.pi * offset * time)
    return echoes + noise(np.random.default_rng(seed), time.size)


def assert_tracks(rows, movers, seconds=2.0, window=0.1, share=0.9):
    """Each has one track of its own with honest errors, and no row is left over."""
    rows = rows[rows["locked"] == 1]
    claimed, tracks = np.zeros(len(rows), bool), set()
    for mover in movers:
        delay, doppler = mover.errors(rows)
        near = (np.abs(delay) < CELL / 2) & (np.abs(doppler) < 0.7 / window)
        near &= (rows["time_s"] > mover.start - window) & (rows["time_s"] < mover.end + window)
        own = near & (rows["track"] == np.bincount(rows["track"][near]).argmax())
        assert own.sum() >= share * (min(mover.end, seconds) - mover.start) / window - 1
        for error, std in ((delay, rows["delay_std_s"]), (doppler, rows["doppler_std_hz"])):
            assert rms(error[own] / std[own]) < 1.7 and np.abs(error / std)[own].max() < 5
        claimed |= own
        tracks.add(int(rows["track"][own][0]))
    assert claimed.all() and len(tracks) == len(movers)


def test_people_in_one_range_cell_are_told_apart_by_their_speeds_at_the_bound():
    people = [Mover(5.4, 37.3), Mover(5.5, -29.1, -3), Mover(5.35, 71.7, -10)]
    rows = ddsdr.estimate(capture(people, 4), PILOT, BAND, **OPTIONS)
    assert_tracks(rows, people, 4)
    en0, first = 0.1 * BAND, rows[rows["path"] == 0]
    assert np.median(first["doppler_std_hz"]) == pytest.approx(np.sqrt(6 / en0) / (2 * np.pi * 0.1), rel=0.15)
    assert np.median(first["delay_std_s"]) == pytest.approx(np.sqrt(6 / en0) / (2 * np.pi * BAND), rel=0.15)


def test_targets_come_and_go_with_no_delay_and_no_ghost():
    people = [Mover(5.6, 41.0, 5, end=1.23), Mover(8.2, -52.0, start=0.48), Mover(5.7, 88.0, start=1.46)]
    result = ddsdr.track(capture(people), PILOT, BAND, **OPTIONS)
    assert_tracks(result.rows, people, share=0.95)
    spans = [(each["start_s"], each["end_s"]) for each in result.summary["tracks"]]
    assert np.array(spans) == pytest.approx(np.array([(0, 1.23), (0.48, 2), (1.46, 2)]), abs=0.12)
    assert result.summary["tracks"][1]["speed_mps"]["least"] == pytest.approx(52 * 3e8 / CARRIER, rel=0.02)
    assert "track 3" in repr(result)


def test_targets_keep_their_tracks_while_they_accelerate_and_cross_in_speed():
    cars = [Mover(7.2, 40.0, rate=100.0), Mover(10.9, 230.0, -4, rate=-90.0)]
    assert_tracks(ddsdr.estimate(capture(cars), PILOT, BAND, **OPTIONS), cars)


def test_targets_that_cross_in_one_cell_are_never_wrong_beyond_their_errors():
    people = [Mover(7.2, 40.0, rate=40.0), Mover(7.25, 120.0, -2, rate=-40.0)]
    rows = ddsdr.estimate(capture(people), PILOT, BAND, **OPTIONS)
    rows = rows[rows["locked"] == 1]
    misses = np.min([np.abs(each.errors(rows)[1]) for each in people], axis=0) / rows["doppler_std_hz"]
    assert len(rows) > 32 and misses.max() < 5


def test_paths_is_the_most_to_report_and_none_lies_outside_the_span():
    movers = [Mover(7.2, 45.0, 6), Mover(12.4, -80.0), Mover(9.1, 118.0, 20)]
    options = OPTIONS | {"paths": 1, "max_doppler": 100}
    with pytest.warns(ddsdr.DdsdrWarning, match="outside the span"):
        assert_tracks(ddsdr.estimate(capture(movers), PILOT, BAND, **options), movers[:1])
    found = ddsdr.acquire(capture(movers), PILOT, BAND, **options | {"paths": 4})
    assert [path.doppler_hz for path in found.paths] == pytest.approx([45, -80], abs=1)


@pytest.mark.parametrize("offset", [0.13, -4.77])
def test_clutter_that_rotates_is_measured_and_is_no_target(offset):
    empty = ddsdr.track(capture([], offset=offset), PILOT, BAND, **OPTIONS)
    assert not empty.detected and empty.summary["clutter_offset_hz"] == pytest.approx(offset, abs=1e-3)
    walker = [Mover(5.5, 33.0)]
    assert_tracks(ddsdr.estimate(capture(walker, offset=offset), PILOT, BAND, **OPTIONS), walker)


def test_the_clutter_s_offset_is_taken_off_whatever_the_pieces():
    config, findings = configure(PILOT, BAND, OPTIONS), Findings()
    samples, still = (capture([], offset=each).astype(np.complex64) for each in (2.4, 0.0))
    stage, pieces = ClutterOffset([findings], config, 0), np.array_split(samples, 23)
    steady = np.concatenate([each for piece in pieces for each in stage.push(piece, piece is pieces[-1])])
    assert rms(steady - still) < 2 and findings.clutter_offset_hz == pytest.approx(2.4, abs=1e-4)


def test_no_speed_is_blind_when_a_period_is_no_whole_number_of_samples():
    rate = 1.25 * BAND  # its samples repeat 250 times a second
    target = [Mover(8.3, 250.0)]
    assert_tracks(ddsdr.estimate(capture(target, rate=rate), PILOT, rate, **OPTIONS), target)


def test_an_undersampling_radar_says_where_it_is_blind():
    rate, target = BAND / 2, [Mover(8.3, 120.0, 3)]
    result = ddsdr.track(capture(target, rate=rate), PILOT, rate, **OPTIONS | {"max_doppler": 600})
    assert_tracks(result.rows, target)
    assert result.summary["blind_doppler_hz"] == pytest.approx(500)


def test_a_plain_carrier_gives_speed_and_no_range_even_in_filtered_noise():
    rng, time = np.random.default_rng(1), np.arange(40000) / 8e3
    spectrum = np.fft.fft(noise(rng, time.size)) / np.hypot(1, np.fft.fftfreq(time.size, 1 / 8e3) / 200)
    samples = 30 + np.fft.ifft(spectrum) + (time > 2) * np.exp(-2j * np.pi * 63.4 * time)
    result = ddsdr.track(samples, ddsdr.Pilot.from_samples(np.ones(16), 8e3), 8e3, **OPTIONS)
    rows = result.rows[result.rows["locked"] == 1]
    assert len(rows) == 30 and rows["time_s"].min() > 2 and np.isnan(rows["range_m"]).all()
    assert 0.6 < rms((rows["doppler_hz"] + 63.4) / rows["doppler_std_hz"]) < 1.5
    assert result.summary["paths"][0]["delay_s"] is None and "range" not in repr(result).splitlines()[1]


def test_rows_do_not_depend_on_the_pieces(same_rows):
    samples = capture([Mover(5.6, 41.0, end=1.2), Mover(8.2, -52.0, start=0.5)], offset=1.2)
    whole, pieces = (in_pieces(ddsdr.Receiver(PILOT, BAND, **OPTIONS), samples, count) for count in (1, 37))
    same_rows(whole, pieces)


def test_the_joint_fit_takes_away_targets_that_walk_through_range_cells():
    config = configure(PILOT, BAND, OPTIONS | {"carrier": 3e5})
    movers = [Mover(7.2, 110.0, rate=300.0, carrier=3e5), Mover(7.9, -60.0, -6, carrier=3e5)]
    samples = sum(each.samples(np.arange(3100) / BAND) for each in movers).astype(np.complex64)
    starts = [Target(each.delay(0.05) + 0.2 * CELL, each.doppler + each.rate * 0.05 + 2) for each in movers]
    fitted, left = Interval(Layout(config, 100, 300), Block(samples, 0)).fit(starts, new=2)
    assert rms(left) < 0.04
    assert [each.delay for each in fitted] == pytest.approx(
        [each.delay(0.05) for each in movers], abs=CELL / 200
    )
    assert [each.doppler for each in fitted] == pytest.approx([125, -60], abs=0.05)
    assert fitted[0].doppler_rate == pytest.approx(300, rel=0.05)


def test_noise_gives_no_more_detections_than_asked_for_and_not_far_fewer():
    scene, rng = Scene(configure(PILOT, BAND, OPTIONS | {"pfa": 0.2}), 20), np.random.default_rng(2)
    alarms = [bool(scene.echoes(Block(noise(rng, 620).astype(np.complex64), 0))) for _ in range(300)]
    assert 0.03 < np.mean(alarms) < 0.2


@pytest.mark.parametrize("chirp", [False, True])
def test_a_radar_of_pulses_measures_doppler_from_pulse_to_pulse(chirp):
    places = np.arange(COUNT) - COUNT // 2
    pulse = ddsdr.Pilot.from_samples(np.exp(0.8j * np.pi * places**2 / COUNT), BAND) if chirp else PILOT
    train = ddsdr.Pilot.from_samples(np.pad(pulse.samples(BAND), (0, 2 * COUNT)), BAND)
    movers = [Mover(7.2, 47.0, 6), Mover(40.4, -83.0, 3)]
    options = OPTIONS | {"pilot_period": 3 * PERIOD, "max_doppler": 150, "interval": 0.099}
    assert_tracks(ddsdr.estimate(capture(movers, pilot=train), pulse, BAND, **options), movers)


def test_ranges_can_count_from_a_reference_channel():
    mover = Mover(8.3, 61.0)
    cable = Mover(5.3, 0, 20).samples(np.arange(62000) / BAND) + noise(np.random.default_rng(1), 62000)
    rows = ddsdr.track(
        np.column_stack([capture([mover]), cable]), PILOT, BAND, reference_channel=1, **OPTIONS
    ).rows
    rows = rows[rows["locked"] == 1]
    assert len(rows) >= 18 and rms((mover.errors(rows)[0] + 5.3 * CELL) / rows["delay_std_s"]) < 1.7
