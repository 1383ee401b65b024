"""search, track and calibrate, as Python's user calls them."""

import itertools
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text
from scipy import constants

import ddsdr
from ddsdr.measure.summaries.text import verdict
from ddsdr.measure.summaries.track_bins import TrackBins
from ddsdr.model.pilot import at_unit_peak

RATE, PERIOD, DELAY, DOPPLER = 10e6, 20e-6, 3.217e-6, 1234.5
PILOT = at_unit_peak(
    ddsdr.Pilot(
        np.exp(2j * np.pi * np.random.default_rng(5).random(199)), PERIOD, RATE, prior=ddsdr.Prior(1e-8, 2e3)
    )
)


def samples(**changes):
    settings = {"delay": DELAY, "doppler": DOPPLER, "snr_db": 20, "periods": 100, "sample_rate": RATE}
    return ddsdr.simulate(PILOT, **settings | changes)


def test_a_path_a_recording_and_an_array_give_what_the_command_gives(cli, same_rows):
    ddsdr.write_pilot("pilot", PILOT)
    ddsdr.write_recording("capture", samples(), RATE, carrier=9e8)
    flags = ("capture", "--pilot", "pilot", "--two-way", "--propagation-speed", "2e5 km/s")
    done = cli("estimate", *flags, "--interval", "0.1ms", "-o", "rows.npy", "--summary", "summary.json")
    pilot = replace(ddsdr.read_pilot("pilot"), name="pilot")
    options = {"two_way": True, "propagation_speed": 2e8}

    result = ddsdr.track("capture", pilot, interval=1e-4, **options)
    assert result.summary == json.loads(Path("summary.json").read_text())
    assert f"{result}\n" == done.err and result.summary["coherent_periods"] == 5
    (stretch,) = result.summary["stretches"]
    assert abs(stretch["range_m"] - 1e8 * DELAY) < 5 * stretch["range_std_m"] < 0.1
    assert abs(stretch["speed_mps"] + DOPPLER / 9) < 5 * stretch["speed_std_mps"] < 2
    handed = []
    with ddsdr.open_recording("capture") as recording:
        assert not len(ddsdr.track(recording, pilot, interval=1e-4, on_rows=handed.append, **options).rows)
    from_array = ddsdr.track(samples(), pilot, RATE, interval=1e-4, carrier=9e8, **options)
    for rows in (result.rows, np.concatenate(handed), from_array.rows):
        assert same_rows(rows, np.load("rows.npy"))
    assert ddsdr.search("capture", pilot, **options).summary == json.loads(
        cli("acquire", *flags, "--json").out
    )


def test_references_from_arrays_and_recordings(tmp_path):
    radio = ddsdr.calibrate(
        samples(delay=5e-9, doppler=0, hardware_delay=7e-6), PILOT, RATE, known_delay=5e-9
    )
    ddsdr.write_calibration(tmp_path / "radio.json", radio)
    both = samples(hardware_delay=7e-6, reference_channel=True, seed=1)
    with ddsdr.open_recording(ddsdr.write_recording(tmp_path / "cable", both[:, 1], RATE)) as cable:
        for reference in (
            {"calibration": radio},
            {"calibration": tmp_path / "radio.json"},
            {"reference_channel": 1},
            {"reference_channel": cable},
        ):
            (stretch,) = ddsdr.track(both, PILOT, RATE, **reference).summary["stretches"]
            for figures in (stretch, ddsdr.search(both, PILOT, RATE, **reference).paths[0]):
                assert abs(figures["delay_s"] - DELAY) < 5 * figures["delay_std_s"] < 2e-9
                assert abs(figures["doppler_hz"] - DOPPLER) < 5 * figures["doppler_std_hz"]


def test_range_needs_no_carrier_with_a_speed_and_the_pilot_gives_the_defaults():
    sonar = replace(PILOT, two_way=True, propagation_speed=343.0)
    (path,) = ddsdr.search(samples(), sonar, RATE).paths
    assert path["range_m"] == pytest.approx(343 * DELAY / 2, rel=1e-3) and "speed_mps" not in path
    assert "range" in str(ddsdr.track(samples(), sonar, RATE))
    (path,) = ddsdr.search(samples(), sonar, RATE, two_way=False, propagation_speed=1500).paths
    assert path["range_m"] == pytest.approx(1500 * DELAY, rel=1e-3)


def test_not_found_names_the_pilot_and_the_span():
    noise, pilot = np.random.default_rng(3).normal(size=20_000).view(complex), replace(PILOT, name="beacon")
    for measure in (ddsdr.search, ddsdr.track):
        result = measure(noise, pilot, RATE, max_doppler=700)
        assert not result.detected
        assert all(words in str(result) for words in ("not found", "'beacon'", "±700 Hz"))
    with pytest.raises(ddsdr.InputError, match=r"not found.*'beacon'"):
        ddsdr.calibrate(noise, pilot, RATE)


@pytest.mark.parametrize(
    ("detected", "score", "words"),
    [
        (False, 12.196, "12.196 dB, below the threshold of 12.200 dB"),
        (False, 30.0, "refused"),
        (False, 12.2, "refused"),
        (True, 12.23, "12.23 dB, threshold 12.20 dB"),
    ],
)
def test_the_score_never_contradicts_the_verdict(detected, score, words):
    assert words in verdict({"detected": detected, "score_db": score, "threshold_db": 12.2})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sample_rate": None}, "sample_rate"),
        ({"capture": None}, "a path, a recording"),
        ({"pilot": np.ones(8)}, "read_pilot"),
        ({"max_dopler": 1e3}, "max_doppler"),
        ({"datatype": "cu8"}, "open_recording"),
        ({"propagation_speed": 0}, "propagation-speed"),
        ({"propagation_speed": 3e9}, "faster than light"),
        ({"channel": 1}, "no channel 1"),
        ({"reference_channel": 0}, "both"),
        ({"reference_channel": 1, "calibration": "radio.json"}, "only one"),
        ({"calibration": 3e-6}, "calibrate"),
    ],
)
def test_bad_input_names_its_cure(change, message):
    for measure in (ddsdr.search, ddsdr.track):
        with pytest.raises(ddsdr.InputError, match=message):
            measure(**{"capture": samples(periods=3), "pilot": PILOT, "sample_rate": RATE} | change)


def test_the_map_zooms_to_close_paths_across_the_periods_end():
    echoes = [(0.15e-6, 0, -4), (0.4e-6, 0, -6)]
    found = ddsdr.search(samples(delay=19.9e-6, echoes=echoes, snr_db=30), PILOT, RATE, paths=3, carrier=1e8)
    figure = ddsdr.plot_search(found)
    assert figure._repr_png_().startswith(b"\x89PNG")
    FigureCanvasAgg(figure).draw()
    (panel,) = [each for each in figure.axes if each.images]
    low, high = np.array(panel.get_xlim()) / constants.c
    assert panel.get_xlabel() == "range (m)" and 18e-6 < low < 19.9e-6 < 20.3e-6 < high < 22e-6
    boxes = [Text.get_window_extent(label) for label in panel.texts]
    assert len(boxes) == 3 and not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_the_track_plot_shows_displacement_and_a_notable_misfit():
    result = ddsdr.track(samples(), PILOT, RATE, carrier=1e8)

    def labels(**columns):
        rows, bins = result.rows.copy(), TrackBins(PERIOD)
        for name, values in columns.items():
            rows[name] = values
        bins.add(rows)
        return {panel.get_ylabel() for panel in ddsdr.plot_track(replace(result, _bins=bins)).axes}

    plain = labels(displacement_m=np.nan, misfit_db=0.2)
    assert labels(displacement_m=result.rows["time_s"], misfit_db=np.nan) - plain == {"displacement (mm)"}
    assert labels(displacement_m=np.nan, misfit_db=9.0) - plain == {"misfit (dB)"}
