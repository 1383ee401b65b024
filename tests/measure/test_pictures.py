"""The pictures show the job: its units, its axes, and each of a radar's tracks."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from scipy import constants

import ddsdr
from ddsdr.measure.summaries.track_bins import BINS, TrackBins
from ddsdr.model.job import Job

RATE, CARRIER = 250e3, 2.45e9
CODE = ddsdr.m_sequence(5, chip_rate=125e3)
TONE = ddsdr.Pilot(np.array([0, 0, 0, 0, 1.0]), 1e-4, 5e4)
RADAR = {"remove_clutter": True, "carrier": CARRIER, "two_way": True, "interval": 0.1, "max_doppler": 100}
ONE_AFTER_ANOTHER = [(9e-6, 0, -30, 0, 2.4, 0, 0, 0.6), (21e-6, 0, -30, 0, -3, 0, 1.4, 2)]


def heard(pilot=CODE, seconds=2.0, **channel):
    periods = seconds / pilot.period
    return ddsdr.simulate(pilot, sample_rate=RATE, periods=periods, snr_db=20, carrier=CARRIER, **channel)


def drawn(figure):
    FigureCanvasAgg(figure).draw()
    return {panel.get_ylabel(): panel for panel in figure.axes}


@pytest.mark.parametrize(
    ("options", "place", "motion"),
    [
        ({}, "delay (µs)", "Doppler (Hz)"),
        ({"propagation_speed": constants.c}, "range (m)", "Doppler (Hz)"),
        ({"carrier": CARRIER}, "range (m)", "speed (m/s)"),
    ],
)
def test_ranging_shows_range_and_speed_where_they_are_known(options, place, motion):
    result = ddsdr.track(heard(seconds=0.1, delay=11e-6, speed=7), CODE, RATE, interval=0.02, **options)
    panels = drawn(ddsdr.plot_track(result))
    truths = {"delay (µs)": 11, "range (m)": 11e-6 * constants.c, "Doppler (Hz)": -57.2, "speed (m/s)": 7}
    for label in (place, motion):
        assert panels[label].lines[0].get_ydata() == pytest.approx(truths[label], rel=0.01)


def test_two_tracks_on_one_path_are_two_lines_and_the_empty_scene_is_not_shaded():
    panels = drawn(ddsdr.plot_track(ddsdr.track(heard(echoes=ONE_AFTER_ANOTHER), CODE, RATE, **RADAR)))
    first, second = panels["speed (m/s)"].lines
    assert first.get_color() != second.get_color()
    assert [np.nanmean(line.get_ydata()) for line in (first, second)] == pytest.approx([1.2, -1.5], abs=0.02)
    assert [text.get_text() for text in panels["SNR (dB)"].get_legend().texts] == ["track 1", "track 2"]
    assert "not locked" not in panels["range (m)"].get_legend_handles_labels()[1]


def test_an_empty_scene_says_so():
    panels = drawn(ddsdr.plot_track(ddsdr.track(heard(seconds=0.5), CODE, RATE, **RADAR)))
    assert [text.get_text() for text in panels["range (m)"].texts] == ["no moving target was found"]
    assert not panels["range (m)"].collections


def test_a_plain_carrier_has_no_range_axis():
    samples = heard(TONE, 1.0, echoes=[(0, 0, -30, 0, 2.4)])
    panels = drawn(ddsdr.plot_track(ddsdr.track(samples, TONE, RATE, **RADAR)))
    assert "speed (m/s)" in panels and not any("range" in label for label in panels)
    (panel,) = drawn(ddsdr.plot_search(ddsdr.search(samples, TONE, RATE, **RADAR))).values()
    speeds, levels = panel.lines[0].get_data()
    assert panel.get_xlabel() == "speed (m/s)" and speeds[levels.argmax()] == pytest.approx(1.2, abs=0.2)
    (panel,) = ddsdr.plot_profile(ddsdr.profile(samples[:10_000], TONE, RATE)).axes
    assert panel.get_xlabel().startswith("Doppler")


def test_bins_never_mix_tracks_however_many_there_are():
    rows = np.zeros(20 * BINS, ddsdr.ROW)
    rows["time_s"], rows["locked"] = np.arange(len(rows)) + 0.5, 1
    rows["track"] = rows["doppler_hz"] = 1 + np.arange(len(rows)) // 7
    bins = TrackBins(1.0, by_track=True)
    for part in np.array_split(rows, 37):
        bins.add(part)
    tracks = bins.tracks()
    assert 1000 < len(tracks) <= BINS
    assert all((means["doppler_hz"] == number).all() for number, means in tracks.items())


@pytest.mark.parametrize("offset", [0.0, 171e-6])
def test_the_maps_take_their_axes_from_the_job(offset):
    job = Job(max_range=9e3, max_speed=3, update_rate=10, two_way=True)
    samples = heard(seconds=0.5, delay=offset, echoes=ONE_AFTER_ANOTHER[:1])
    found = ddsdr.search(samples, CODE, RATE, **RADAR)
    (panel,) = [each for each in ddsdr.plot_search(replace(found, _job=job)).axes if each.images]
    (low, high), unit = panel.get_xlim(), 1e3 if "km" in panel.get_xlabel() else 1
    assert low < found.paths[0]["range_m"] / unit < high and 9e3 < (high - low) * unit < 14e3
    assert panel.get_ylabel() == "speed (m/s)" and np.array(panel.get_ylim()) == pytest.approx(
        [-3.5, 3.5], abs=0.5
    )
    image = panel.images[0].get_array()
    row = np.unravel_index(image.argmax(), image.shape)[0]
    assert np.interp(row + 0.5, [0, len(image)], panel.get_ylim()) == pytest.approx(1.2, abs=0.2)

    room = ddsdr.profile(samples, CODE, RATE, carrier=CARRIER, two_way=True)
    panel = [each for each in ddsdr.plot_profile(replace(room, _job=job)).axes if each.images][-1]
    assert -3e3 < panel.get_ylim()[0] < 0 and 9e3 < panel.get_ylim()[1] < 12e3
    assert np.array(panel.get_xlim()) == pytest.approx([-55, 55], abs=4)


def test_a_sweep_that_is_played_once_is_drawn_against_delay_alone(recordings):
    files = recordings / "sweep/heard.wav", recordings / "sweep/played.wav"
    found = ddsdr.search(*files, propagation_speed=343)
    (panel,) = drawn(ddsdr.plot_search(found)).values()
    ranges, levels = panel.lines[0].get_data()
    assert ranges[levels.argmax()] / 343 == pytest.approx(2.51106, abs=1e-4)
    assert "level under the peak (dB)" in drawn(
        ddsdr.plot_profile(ddsdr.profile(*files, propagation_speed=343))
    )
