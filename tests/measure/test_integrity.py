"""A broken set-up draws one warning that names it, and a sound one draws none."""

import pickle
import re
import warnings

import numpy as np
import pytest

import ddsdr
from ddsdr.measure.inputs.options import Setup, for_capture
from ddsdr.measure.integrity.block import Block
from ddsdr.measure.integrity.monitor import IntegrityMonitor
from ddsdr.measure.stream.tracker import Tracker
from ddsdr.units import SPEED_OF_LIGHT, parse_quantity

RATE, CARRIER, PERIOD_SAMPLES = 1e6, 915e6, 254
PILOT = ddsdr.m_sequence(7, 5e5, rolloff=0.35)
CHIPS = np.sign(np.random.default_rng(5).normal(size=63))
FAULTS = ("negative after calibration", "crosstalk", "stands still", "buffer", "gain control")


def faults(measure, *arguments, **options):
    """The monitor's warnings, as (the words that name the fault, the message)."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = measure(*arguments, **options)
    assert result is None or result.detected
    messages = [str(each.message) for each in caught]
    return [(words, message) for message in messages for words in FAULTS if words in message]


def only(words, found):
    assert [each for each, _ in found] == [words]
    return found[0][1]


def tracked(samples, pilot=PILOT, **options):
    return faults(ddsdr.track, samples, pilot, RATE, **{"carrier": CARRIER, "max_doppler": 5e3} | options)


def link(periods=100, **effects):
    effects = {"delay": 37.31e-6, "snr_db": 15, "seed": 3} | effects
    return ddsdr.simulate(PILOT, periods=periods, sample_rate=RATE, carrier=CARRIER, **effects)


def noise(count, power, seed=1):
    return np.random.default_rng(seed).normal(size=(count, 2)) @ [1, 1j] * np.sqrt(power / 2)


@pytest.fixture(scope="module")
def cable_left_in():
    """Of radios that add 11.3 µs, through a cable of 207 ns that was not declared."""
    return ddsdr.calibrate(link(delay=11.3e-6 + 207e-9, snr_db=30), PILOT, RATE, carrier=CARRIER)


@pytest.mark.parametrize("measure", [ddsdr.track, ddsdr.search])
def test_a_negative_range_is_named_with_its_size(cable_left_in, measure):
    samples = link(delay=11.3e-6 + 61e-9, snr_db=25)
    found = faults(measure, samples, PILOT, RATE, carrier=CARRIER, calibration=cable_left_in)
    metres = float(re.search(r", (-[\d.]+) m\.", only("negative after calibration", found))[1])
    assert metres == pytest.approx((61e-9 - 207e-9) * SPEED_OF_LIGHT, abs=1.5)


@pytest.mark.parametrize(("beyond", "snr_db"), [(0, 30), (0, -3), (83e-9, 15)])
def test_a_range_of_zero_or_more_is_not_negative(cable_left_in, beyond, snr_db):
    assert not tracked(link(delay=11.507e-6 + beyond, snr_db=snr_db, seed=4), calibration=cable_left_in)


def two_channels(level_db, **reference):
    measured = link(doppler=83.0, snr_db=45)
    other = link(**{"doppler": 83.0, "snr_db": 45 + level_db, "seed": 9} | reference)
    return np.column_stack([measured, other * 10 ** (level_db / 20) * np.exp(2.1j)])


@pytest.mark.parametrize(("measure", "level_db"), [(ddsdr.track, -44), (ddsdr.search, -23)])
def test_crosstalk_in_the_reference_is_named(measure, level_db):
    found = faults(measure, two_channels(level_db), PILOT, RATE, reference_channel=1)
    assert f" {-level_db} dB weaker" in only("crosstalk", found)


@pytest.mark.parametrize(
    ("level_db", "reference"), [(-3, {}), (-30, {"delay": 37.23e-6}), (-30, {"doppler": 61.0})]
)
def test_a_splitter_or_a_weak_reference_is_no_crosstalk(level_db, reference):
    assert not tracked(two_channels(level_db, **reference), reference_channel=1)


def unfiltered(ppm, samples_per_chip, count=100_000):
    index = np.arange(count)
    chips = CHIPS[np.floor((index * (1 - ppm * 1e-6) - 40.13) / samples_per_chip).astype(int) % CHIPS.size]
    return chips * np.exp(-2j * np.pi * ppm * 1e-6 * 100e6 * index / RATE) + noise(count, 0.03)


@pytest.mark.parametrize(("ppm", "per_chip", "steps"), [(43.0, 4, True), (-37.0, 2, True), (5.3, 4, False)])
def test_unfiltered_chips_are_named_with_or_without_a_step(ppm, per_chip, steps):
    pilot = ddsdr.Pilot.from_samples(np.repeat(CHIPS, per_chip), RATE)
    message = only("stands still", tracked(unfiltered(ppm, per_chip), pilot, carrier=100e6, interval=2e-3))
    assert float(re.search(r"by (\S+) ppm", message)[1]) == pytest.approx(ppm, rel=0.02)
    assert ("steps of one sample" in message) == steps


@pytest.mark.parametrize("effects", [{"crystal_ppm": -12.6}, {"doppler": 611.0}])
def test_filtered_chips_that_drift_or_are_mistuned_draw_no_warning(effects):
    pilot = ddsdr.m_sequence(6, RATE / 4)
    samples = ddsdr.simulate(
        pilot, delay=40.13e-6, snr_db=20, periods=400, sample_rate=RATE, carrier=100e6, **effects
    )
    assert not tracked(samples, pilot, carrier=100e6, interval=2e-3)


def looped(buffer, count=60_000):
    period = link(periods=1, snr_db=None)
    carrier = np.exp(2j * np.pi * 173.0 * np.arange(count) / RATE)
    return np.resize(np.resize(period, buffer), count) * carrier + noise(count, 0.03)


@pytest.mark.parametrize("buffer", [2048, 5081, 15_000])
def test_a_buffer_of_no_whole_periods_is_named_with_its_step_and_length(buffer):
    message = only("buffer", tracked(looped(buffer)))
    step, interval = re.search(r"by (\S+ \S+) about every (\S+ \S+),", message).groups()
    left_over = (buffer + PERIOD_SAMPLES / 2) % PERIOD_SAMPLES - PERIOD_SAMPLES / 2
    assert parse_quantity(step, "s") * RATE == pytest.approx(left_over, abs=0.1)
    assert parse_quantity(interval, "s") * RATE == pytest.approx(buffer, rel=0.05)


@pytest.mark.parametrize(
    "lost",
    [
        [(0.008, 100), (0.013, 100), (0.029, 100), (0.036, 100), (0.055, 100)],
        [(0.01, 31), (0.02, 170), (0.03, 83), (0.04, 12), (0.05, 119)],
    ],
)
def test_irregular_losses_are_no_seam(lost):
    assert not tracked(link(periods=250, lost=lost))


def gain_control(count, db, degrees):
    steps = np.searchsorted([0.0213, 0.0471], np.arange(count) / RATE)
    return (10 ** (db / 20) * np.exp(1j * np.radians(degrees))) ** steps


@pytest.mark.parametrize(
    ("db", "degrees", "effects", "options"),
    [
        (-3.0, 25, {}, {"interval": 2e-3}),
        (1.0, -8, {"snr_db": 25, "speed": 9.0, "acceleration": 40.0}, {"interval": 1e-3}),
        (-12.0, 110, {"phase_noise_dbc": -90}, {"interval": 1e-3}),
        (4.0, 30, {"snr_db": 0}, {}),
        (-6.0, -20, {"bit_periods": 20}, {"interval": 1e-3}),
    ],
)
def test_a_step_of_phase_at_a_step_of_gain_is_named(db, degrees, effects, options):
    samples = link(periods=280, doppler=137.0, **effects)
    message = only("gain control", tracked(samples * gain_control(len(samples), db, degrees), **options))
    step, time = re.search(r"by (\S+) dB at (\S+ \S+),", message).groups()
    assert float(step) == pytest.approx(db, abs=0.5) and "the receiver's gain control" in message
    assert min(abs(parse_quantity(time, "s") - true) for true in (0.0213, 0.0471)) < 3e-3


def test_gain_steps_are_named_where_the_converter_sets_the_noise():
    clean = link(periods=280, snr_db=None)
    samples = clean * gain_control(len(clean), -3, 25) + noise(len(clean), 0.01)
    assert "or the transmitter" in only("gain control", tracked(samples, interval=1e-3))


@pytest.mark.parametrize(("db", "degrees"), [(-5, 0), (0, 25)])
def test_a_step_of_gain_or_of_phase_alone_is_not_named(db, degrees):
    samples = link(periods=280, doppler=137.0, phase_noise_dbc=-85)
    assert not tracked(samples * gain_control(len(samples), db, degrees), interval=1e-3)


def test_a_reference_channel_s_gain_is_watched_and_a_common_step_cancels():
    samples = link(periods=280, doppler=137.0, reference_channel=True)
    steps = gain_control(len(samples), -3, 25)
    assert not tracked(samples * steps[:, None], reference_channel=1, interval=1e-3)
    samples[:, 1] *= steps
    found = tracked(samples, reference_channel=1, interval=1e-3)
    assert "the reference channel's gain" in only("gain control", found)


@pytest.mark.parametrize(("hertz", "snr_db"), [(8.0, 40), (60.0, 10)])
def test_fading_is_no_gain_control(hertz, snr_db):
    rng, clean = np.random.default_rng(7), link(periods=300, snr_db=None)
    shifts, phases = hertz * np.cos(rng.uniform(0, np.pi, 8)), rng.random(8)
    fading = np.exp(2j * np.pi * (np.outer(np.arange(len(clean)) / RATE, shifts) + phases)).mean(axis=1)
    assert not tracked(clean * fading + noise(len(clean), 10 ** (-snr_db / 10) / 8), interval=1e-3)


def test_warnings_do_not_depend_on_the_chunks():
    samples = (looped(8192, 70_000) * gain_control(70_000, -3, 25)).astype(np.complex64)

    def push(pieces):
        tracker = Tracker(for_capture([Setup(PILOT, {"max_doppler": 1e3})], RATE, None))
        for piece in np.array_split(samples, pieces):
            list(tracker.push([piece]))
        list(tracker.finish())

    whole = faults(push, 1)
    assert [words for words, _ in whole] == ["buffer", "gain control"]
    assert faults(push, 13) == whole


def test_a_fault_that_two_pilots_show_is_named_once():
    pilots = [ddsdr.gold_code(7, 5e5, index=index, rolloff=0.35) for index in (1, 2)]
    samples = sum(
        ddsdr.simulate(pilot, delay=delay, snr_db=20, periods=280, sample_rate=RATE, seed=seed)
        for seed, (pilot, delay) in enumerate(zip(pilots, (37.3e-6, 141.7e-6), strict=True))
    )
    only("gain control", tracked(samples * gain_control(len(samples), -3, 25), pilots, interval=1e-3))


def test_memory_stays_flat_and_noise_alone_draws_no_warning():
    monitor = IntegrityMonitor(for_capture([Setup(PILOT, {"carrier": CARRIER})], RATE, None))
    rng, sizes, count = np.random.default_rng(2), [], 20_000

    def push():
        for batch in range(5):
            rows = np.zeros(count, ddsdr.ROW)
            rows["time_s"] = time = (batch * count + np.arange(count)) * PILOT.period
            rows["delay_s"], rows["delay_std_s"] = 2e-5 + 1e-7 * time + rng.normal(0, 3e-8, count), 3e-8
            rows["doppler_hz"], rows["doppler_std_hz"] = -91.5 + rng.normal(0, 30, count), 30
            rows["gain_db"] = rows["snr_db"] = rng.normal(0, 0.7, count)
            rows["phase_rad"], rows["locked"] = -2 * np.pi * 91.5 * time + rng.normal(0, 0.08, count), 1
            monitor.push(0, Block(rows, rows, None, CARRIER))
            sizes.append(len(pickle.dumps(monitor)))

    assert not faults(push)
    assert max(sizes) < 4096 * 2 * ddsdr.ROW.itemsize + 200_000


def test_the_command_prints_the_warning_once(cli):
    ddsdr.write_pilot("pilot", PILOT)
    ddsdr.write_recording("capture", looped(8192), RATE)
    done = cli("estimate", "capture", "--pilot", "pilot", "-o", "rows.csv")
    assert done.status == 0 and done.err.count("loops a buffer") == 1
