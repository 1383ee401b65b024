"""The summary and the references, on rows made up here with known truths."""

import numpy as np
import pytest
from scipy import constants, signal

from ddsdr.io.results.calibration import Calibration
from ddsdr.measure.ranging import with_range
from ddsdr.measure.report.relative import ChannelReference, FirstPathReference, FixedReference
from ddsdr.measure.summaries.summary import LISTED_EVENTS, Outage, Summary
from ddsdr.measure.summaries.track_bins import BINS, TrackBins
from ddsdr.measure.trajectory.fit import Trajectory
from ddsdr.model.sampling import Sampling
from ddsdr.receiver import ROW

PERIOD, BANDWIDTH, SNR_DB = 1e-5, 10e6, 25


def track(count, *, delay=3.3e-6, drift=0.0, doppler=0.0, std=1e-9, start=0.0, seed=0, window=PERIOD):
    rng = np.random.default_rng(seed)
    rows = np.zeros(count, ROW)
    rows["time_s"] = start + (np.arange(count) + 0.5) * window
    rows["delay_std_s"] = std * rng.uniform(0.7, 1.3, count)
    rows["delay_s"] = delay + drift * rows["time_s"] + rows["delay_std_s"] * rng.normal(size=count)
    rows["doppler_hz"], rows["doppler_std_hz"] = doppler + 30 * rng.normal(size=count), 30
    rows["phase_cycles"] = doppler * window * np.arange(count) + phase_std(window) * rng.normal(size=count)
    rows["locked"], rows["snr_db"] = 1, SNR_DB
    return rows


def phase_std(window):
    """In turns."""
    return (2 * 10 ** (SNR_DB / 10) * BANDWIDTH * window) ** -0.5 / (2 * np.pi)


def unlock(rows, where):
    rows["locked"][where] = 0
    for name in ("delay_s", "delay_std_s", "doppler_hz", "phase_cycles"):
        rows[name][where] = np.nan


def sampling(window=PERIOD, period=PERIOD, bandwidth=BANDWIDTH):
    return Sampling(period, bandwidth, bandwidth, round(window / period))


def summarize(rows, size=10**6, carrier=None, *, reported=None, sampled=None, **settings):
    summary = Summary(sampled or sampling(), relative=reported is not None, **settings)
    for first in range(0, len(rows), size):
        part = slice(first, first + size)
        summary.add(rows[part], None if reported is None else reported[part], carrier)
    summary.finish()
    return summary


def calibration(delay, delay_std, doppler, doppler_std):
    return Calibration(delay, delay_std, doppler, doppler_std, PERIOD, BANDWIDTH, BANDWIDTH)


@pytest.mark.parametrize("size", [1, 7, 600])
def test_drift_is_least_squares_within_stretches(size):
    rows = track(600, drift=17.3e-6)
    rows["delay_s"][210:] -= 3.4e-6  # samples lost, and lock with them
    rows["delay_s"][450:] += 2e-7  # samples lost between two windows
    unlock(rows, slice(200, 210))
    unlock(rows, slice(599, 600))
    summary = summarize(rows, size)

    kept = np.flatnonzero(rows["locked"])
    stretch = np.searchsorted([210, 450], kept, "right")
    design = np.column_stack([rows["time_s"][kept], np.eye(3)[stretch]]) / rows["delay_std_s"][kept, None]
    fit = np.linalg.lstsq(design, (rows["delay_s"] / rows["delay_std_s"])[kept], rcond=None)[0]
    assert summary.drift.slope[0] == pytest.approx(fit[0], rel=1e-9)
    assert summary.drift.slope[1] == pytest.approx(np.linalg.inv(design.T @ design)[0, 0] ** 0.5, rel=0.15)
    assert (summary.windows, summary.locked) == (600, 589)
    times = rows["time_s"]
    assert summary.outages == [Outage(times[200], times[209], 10), Outage(times[599], times[599], 1)]
    assert summary.drift.jumps == [times[210], times[450]]


def test_a_jump_smaller_than_any_drift_could_be_is_seen():
    rows = track(100, drift=20e-6, std=2e-11)
    rows["delay_s"][40:] += 3e-9
    for size in (1, 2, 100):
        assert summarize(rows, size).drift.jumps == [rows["time_s"][40]]


def test_drift_keeps_its_precision_when_the_delay_dwarfs_its_errors():
    rows = track(5000, delay=0.9, drift=1e-4, std=1e-13)
    slope, slope_std = summarize(rows, 999).drift.slope
    assert slope_std < 1.3 * 1e-13 / (rows["time_s"].std() * 5000**0.5)
    assert abs(slope - 1e-4) < 4 * slope_std


def test_stated_drift_error_allows_for_correlated_estimates():
    rng = np.random.default_rng(2)
    scores = []
    for _ in range(200):
        trajectory = Trajectory()
        errors = signal.lfilter([0.19**0.5], [1, -0.9], rng.normal(size=1100))[100:]
        trajectory.add(np.arange(1000.0), errors, np.ones(1000))
        scores.append(trajectory.line().slope / trajectory.line().slope_std)
    assert 0.8 < np.std(scores) < 1.25  # 4.4 if the errors were taken as independent


def test_outages_are_counted_beyond_those_listed():
    rows = track(1000)
    unlock(rows, np.arange(1000) % 10 >= 7)
    summary = summarize(rows, 8)
    assert (summary.outage_count, len(summary.outages)) == (100, LISTED_EVENTS)
    assert {outage.windows for outage in summary.outages} == {3}


@pytest.mark.parametrize(
    ("drift", "carrier", "inverted"),
    [(2e-6, 1e9, True), (-2e-6, 1e9, False), (0.0, 1e9, False), (20e-6, 1e9, False), (2e-6, None, False)],
)
def test_inversion_needs_a_drift_that_matches_it(drift, carrier, inverted):
    assert summarize(track(3000, drift=drift, doppler=2e3), 500, carrier).looks_inverted is inverted


def test_first_path_is_the_earliest_and_not_the_strongest():
    rows = track(5, std=1e-18)
    rows["path"] = [0, 1, 2, 0, 0]
    rows["delay_s"] = [0.1e-6, 9.8e-6, 0.6e-6, 0.1e-6, 0]  # the second lies before the period's end
    rows["delay_std_s"], rows["doppler_hz"] = [3e-9, 4e-9, 3e-9, 3e-9, 0], [100, 30, -20, 100, 0]
    unlock(rows, 4)
    relative = FirstPathReference(PERIOD).subtract(rows)
    np.testing.assert_allclose(relative["delay_s"], [0.3e-6, 0, 0.8e-6, 0, np.nan])
    np.testing.assert_allclose(relative["delay_std_s"], [5e-9, 0, 5e-9, 0, np.nan])
    np.testing.assert_allclose(relative["doppler_hz"], [70, 0, -50, 0, np.nan])


def test_calibration_wraps_once_and_then_stays_unwrapped():
    rows = track(1000, delay=0.2e-6, drift=9e-4, std=1e-15)
    reference = FixedReference(calibration(9.9e-6, 4e-9, 5.0, 40.0), PERIOD)
    relative = np.concatenate([reference.subtract(part) for part in np.split(rows, 10)])
    np.testing.assert_allclose(relative["delay_s"], 0.3e-6 + 9e-4 * rows["time_s"], atol=1e-13)
    np.testing.assert_allclose(relative["doppler_std_hz"], 50)


def test_a_reference_channel_cancels_drift_though_its_windows_lie_elsewhere():
    rows = track(2000, delay=5.1e-6, drift=19e-6, std=1e-11, start=4.1e-6)
    reference = track(2000, delay=1e-6, drift=19e-6, std=1e-11, seed=1)
    unlock(reference, slice(1000, 1010))
    against = ChannelReference(sampling(), rows)
    parts = zip(
        np.split(rows, [700, 1500]), np.split(reference, [650, 1600]), [False, False, True], strict=True
    )
    relative = np.concatenate([against.push(ours, theirs, last=last)[1] for ours, theirs, last in parts])

    np.testing.assert_array_equal(relative["locked"], reference["locked"])
    assert np.isnan(relative["delay_s"][1000:1010]).all()
    scores = ((relative["delay_s"] - 4.1e-6) / relative["delay_std_s"])[relative["locked"] == 1]
    assert abs(scores.mean()) < 0.1  # 5 without carrying the reference to each row's time
    assert scores.std() == pytest.approx(1, abs=0.07)


def test_range_and_speed():
    rows = track(1)
    rows["delay_s"], rows["doppler_hz"] = 2e-6, 160.0
    one_way, two_way = with_range(rows, constants.c, 2.4e9), with_range(rows, constants.c / 2, 2.4e9)
    assert one_way["range_m"][0] == pytest.approx(2e-6 * constants.c)
    assert two_way["range_m"][0] == pytest.approx(299.79, abs=0.01)
    assert two_way["speed_mps"][0] == pytest.approx(-9.993, abs=0.001)  # a higher frequency: approaching
    assert two_way["speed_std_mps"][0] == pytest.approx(30 / 160 * 9.993, abs=0.001)


def test_displacement_follows_the_range_and_new_columns_come_last():
    rows = track(100, drift=1.5 / 343, doppler=-1.5 / 343 * 20e3, std=1e-15)
    ranged = with_range(FixedReference(calibration(0, 0, 0, 0), PERIOD).subtract(rows), 343, 20e3)
    np.testing.assert_allclose(ranged["displacement_m"], ranged["range_m"] - ranged["range_m"][0], atol=1e-4)
    assert ranged["displacement_m"][-50:].mean() == pytest.approx(1.5 * 74.5 * PERIOD, rel=0.02)
    assert (
        " ".join(ranged.dtype.names[10:16])
        == "sample reference_delay_s range_m range_std_m speed_mps speed_std_mps"
    )
    assert {"range_m", "speed_mps"} & {*with_range(rows, 343, None).dtype.names} == {"range_m"}


def test_a_calibration_takes_its_offset_off_the_phase_and_its_errors_do_not_average():
    rows = track(4000, doppler=812.3, start=3.0)
    reference = FixedReference(calibration(1e-6, 4e-10, 800.0, 0.7), PERIOD)
    relative = np.concatenate([reference.subtract(part) for part in np.array_split(rows, 7)])
    np.testing.assert_allclose(relative["phase_cycles"], 12.3 * PERIOD * np.arange(4000), atol=5e-3)
    (stretch,) = summarize(rows, reported=relative).stretches()
    assert stretch["doppler_hz"] == pytest.approx(12.3, abs=0.01)
    assert (stretch["delay_std_s"], stretch["doppler_std_hz"]) == pytest.approx((4e-10, 0.7), rel=0.01)


def test_a_reference_channels_phase_floor_and_breaks_carry_over():
    rows = track(900, delay=6e-6, doppler=5012.3, start=4.1e-6)  # the difference flickers about T0/2
    reference = track(901, delay=1e-6, doppler=5000.0, seed=1)
    rows["delay_floor_s"], reference["delay_floor_s"] = 3e-10, 4e-10
    reference["stretch"][300:] = 1
    reference["phase_cycles"][300:] -= reference["phase_cycles"][300]
    against = ChannelReference(sampling(), rows)
    parts = zip(np.split(rows, [200]), np.split(reference, [250]), [False, True], strict=True)
    relative = np.concatenate([against.push(ours, theirs, last=last)[1] for ours, theirs, last in parts])
    np.testing.assert_array_equal(relative["stretch"], np.arange(900) >= 300)
    np.testing.assert_allclose(relative["phase_cycles"], 12.3 * PERIOD * np.r_[:300, :600], atol=6e-3)
    np.testing.assert_allclose(relative["delay_floor_s"], 5e-10)
    summary = summarize(rows, 50, reported=relative, wrapped=True)
    assert [each["windows"] for each in summary.stretches()] == [300, 600]
    assert abs(summary.paths()[0]["delay_s"]) == pytest.approx(5e-6, abs=3e-10)


def test_the_phase_starts_again_when_another_path_becomes_the_first():
    paths = [track(60, delay=delay, doppler=doppler) for delay, doppler in ((2e-6, 900.0), (1e-6, 200.0))]
    paths[1]["path"] = 1
    unlock(paths[1], slice(40, 60))
    rows = np.stack(paths, axis=1).ravel()
    relative = FirstPathReference(PERIOD).subtract(rows)
    np.testing.assert_allclose(relative["phase_cycles"][::2], 700 * PERIOD * np.r_[:40, [0] * 20], atol=1e-9)
    later, first = summarize(rows, reported=relative, wrapped=True).paths()
    assert (later["windows"], later["longest_stretch"]["doppler_hz"]) == (40, pytest.approx(700))
    assert [first["longest_stretch"][name] for name in ("delay_s", "delay_std_s", "doppler_std_hz")] == [
        0
    ] * 3


def red_noise(rng, count, power):
    """In turns: a random walk, or a piece of a longer series whose spectrum falls as 1/f³."""
    if power == 2:
        return 0.002 * np.cumsum(rng.normal(size=count))
    frequency = np.maximum(np.abs(np.fft.fftfreq(2 * count, 1 / count)), 1)
    spectrum = rng.normal(size=4 * count).view(complex) * frequency**-1.5
    return 0.01 * np.fft.ifft(spectrum, norm="forward").real[:count]


def doppler_errors(disturb, draws):
    """The real and stated errors of half a second's Doppler, under a steady acceleration."""
    results = []
    for seed in range(draws):
        rows = track(500, doppler=1234.5, seed=seed, window=1e-3)
        time = rows["time_s"] - 0.25
        rows["phase_cycles"] += 700 * time**2 + disturb(np.random.default_rng(seed + 999), time)
        (stretch,) = summarize(rows, sampled=sampling(1e-3)).stretches()
        results.append((stretch["doppler_hz"] - 1234.5, stretch["doppler_std_hz"]))
    return np.transpose(results)


def test_a_stretchs_doppler_is_at_the_bound_in_white_noise():
    errors, stated = doppler_errors(lambda rng, time: 0, 60)
    bound = phase_std(1e-3) * (12 / 500) ** 0.5 / 0.5
    assert np.std(errors) == pytest.approx(bound, rel=0.3)
    assert 0.99 * bound < stated.min() < np.median(stated) < 1.5 * bound < 1e-4


@pytest.mark.parametrize("power", [2, 3])
def test_a_stretchs_doppler_error_covers_oscillator_noise(power):
    errors, stated = doppler_errors(lambda rng, time: red_noise(rng, len(time), power), 60)
    assert np.std(errors) > 0.03  # a thousand times the white bound
    assert np.mean(np.abs(errors) < 3 * stated) >= 0.95
    assert np.median(stated) < 2 * np.std(errors)


def test_a_stretchs_errors_cover_a_motion_that_is_no_parabola():
    rows = track(500, doppler=0.0, window=1e-3)
    time = rows["time_s"] - 0.25
    rows["doppler_hz"] += 20 * np.exp(-((time / 0.08) ** 2))
    rows["phase_cycles"] += np.cumsum(20 * np.exp(-((time / 0.08) ** 2))) * 1e-3
    (stretch,) = summarize(rows, sampled=sampling(1e-3)).stretches()
    assert 5 < abs(stretch["doppler_hz"] - 20) < 1.2 * stretch["doppler_std_hz"]


@pytest.mark.parametrize("hertz", [3.3, 5.1, 17.0, 47.0])
def test_a_periodic_wobble_is_not_taken_for_wander(hertz):
    def wobble(rng, time):
        return 0.03 / (2 * np.pi) * np.sin(2 * np.pi * (hertz * time + rng.random()))

    errors, stated = doppler_errors(wobble, 8)
    assert stated.max() < 0.004
    assert (np.abs(errors) < 5 * stated).all()


def test_a_stretchs_delay_is_that_in_its_middle_and_keeps_its_floor():
    rows = track(3000, drift=2e-5, doppler=77.0)
    rows["delay_s"] += 1e-4 * (rows["time_s"] - 0.015) ** 2  # the mean lies 7.5 ns off
    rows["phase_cycles"] = np.nan
    (free,) = summarize(rows).stretches()
    assert (free["start_s"], free["end_s"]) == pytest.approx((0, 0.03))
    assert abs(free["delay_s"] - 3.6e-6) < 3 * free["delay_std_s"] < 1.5e-10
    assert abs(free["doppler_hz"] - 77) < 3 * free["doppler_std_hz"] < 3
    rows["delay_floor_s"], rows["delay_std_s"] = 5e-9, np.hypot(rows["delay_std_s"], 5e-9)
    assert summarize(rows).stretches()[0]["delay_std_s"] == pytest.approx(5e-9, rel=1e-3)


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_a_stretch_of_few_rows(count):
    (stretch,) = summarize(track(count, doppler=77.0), 1).stretches()
    assert abs(stretch["doppler_hz"] - 77) < 3 * stretch["doppler_std_hz"]
    if count < 4:  # no row is left over to show a scatter
        bound = 30 if count == 1 else phase_std(PERIOD) / (np.std(np.arange(count)) * count**0.5 * PERIOD)
        assert stretch["doppler_std_hz"] == pytest.approx(bound)
    assert abs(stretch["delay_s"] - 3.3e-6) < 3 * stretch["delay_std_s"] < 5e-9


def eventful():
    rows = track(2400, drift=40e-6, doppler=-321.0)
    rows["misfit_db"] = np.where(np.arange(2400) % 5, 4.2, 60)
    unlock(rows, np.r_[100:103, 400:900, 1200:1250, 2000:2100])
    rows["stretch"] = np.searchsorted([900, 1250, 2100], np.arange(2400), "right")
    rows["delay_s"][900:] += 0.1e-6  # half of what the drift adds during that outage
    rows["delay_s"][1250:] -= PERIOD  # no jump
    rows["delay_s"][2100:] += 3e-6
    return rows


def test_jumps_count_across_outages_and_nothing_is_averaged_across_them():
    rows = eventful()
    summary = summarize(rows)
    assert summary.drift.jumps == rows["time_s"][[900, 2100]].tolist()
    assert [each["windows"] for each in summary.stretches()] == [397, 300, 750, 300]
    (path,) = summary.paths()
    assert (path["windows"], path["misfit_db"]) == (1050, 4.2)
    on_line = rows["time_s"][np.r_[900:1200, 1250:2000]]
    assert path["delay_s"] == pytest.approx(3.4e-6 + 40e-6 * on_line.mean(), abs=2e-10)
    assert path["longest_stretch"]["delay_s"] == pytest.approx(3.4e-6 + 40e-6 * 0.01625 - PERIOD, abs=2e-10)


@pytest.mark.parametrize("size", [3, 101])
def test_stretches_do_not_depend_on_chunk_sizes(size):
    whole, parts = summarize(eventful()), summarize(eventful(), size)
    assert parts.drift.jumps == whole.drift.jumps
    for ours, theirs in zip(parts.stretches(), whole.stretches(), strict=True):
        assert ours == pytest.approx(theirs, rel=1e-6, abs=0)


def test_the_list_of_stretches_is_capped_and_has_the_longest():
    rows = track(500)
    rows["stretch"] = np.minimum(np.arange(500) // 10, 40)
    summary = summarize(rows, 64)
    assert (summary.stretch_count, summary.drift.jump_count, summary.paths()[0]["windows"]) == (41, 0, 500)
    assert [each["windows"] for each in summary.stretches()] == [10] * (LISTED_EVENTS - 1) + [100]


def test_neither_the_motion_of_sound_nor_a_changing_floor_is_a_jump():
    sound = sampling(0.04, 0.04, 4e3)
    rows = track(300, delay=0.01, drift=4e-3, std=1e-7, window=0.04)
    rows["delay_s"] += 2e-4 * np.sin(2 * np.pi * 0.7 * rows["time_s"])
    unlock(rows, slice(100, 104))
    assert summarize(rows, sampled=sound).drift.jump_count == 0
    rows["delay_s"][200:] += 5e-4
    assert summarize(rows, sampled=sound).drift.jumps == [rows["time_s"][200]]

    rows = track(200, std=1e-10)
    rows["delay_floor_s"][80:] = 2e-8  # an echo appears
    rows["delay_std_s"] = np.hypot(rows["delay_std_s"], rows["delay_floor_s"])
    rows["delay_s"][80:] += 3e-8
    assert summarize(rows).drift.jump_count == 0


def test_a_delay_that_flickers_between_two_paths_is_not_averaged():
    rows = track(200)
    rows["delay_s"] += 4e-7 * np.random.default_rng(4).integers(2, size=200)
    delay = summarize(rows).paths()[0]["delay_s"]
    assert min(abs(delay - 3.3e-6), abs(delay - 3.7e-6)) < 2e-9


def test_plot_bins_keep_means_and_outages_of_a_long_run():
    rows = track(20 * BINS, drift=1e-5)
    unlock(rows, 12_345)
    bins = TrackBins(PERIOD)
    for part in np.array_split(rows, 37):
        bins.add(part)
    assert np.flatnonzero(bins.unlocked).tolist() == [12_345 // 32]
    np.testing.assert_allclose(bins.means(0)["delay_s"], np.nanmean(rows["delay_s"].reshape(-1, 32), axis=1))
