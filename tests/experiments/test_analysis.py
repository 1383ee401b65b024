"""`ddsdr analyze` and analyze_pilot, against textbook figures and the real estimator."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from ddsdr.experiments.analysis import analyze_pilot
from ddsdr.io.pilots.files import write_pilot
from ddsdr.model.pilot import Pilot, at_unit_peak
from ddsdr.model.prior import Prior
from ddsdr.model.waveforms import m_sequence

PAPER = Path(__file__).parents[2] / "docs/scenarios/paper.yaml"
# 31 equal harmonics in phase: a Dirichlet pulse in the middle of its period.
PULSE = at_unit_peak(Pilot((-1.0) ** np.arange(31), 3.1e-6, 10e6, carrier=2.4e9))
CODE = m_sequence(5, 5e6)


def test_a_pulse_has_its_textbook_figures():
    analysis = analyze_pilot(PULSE, 13, receiver_rate=20e6, prior=Prior(1e-7))
    rms_bandwidth = np.sqrt((31**2 - 1) / 12) / 3.1e-6
    delay_std = 1 / (2 * np.pi * rms_bandwidth * np.sqrt(2 * 31 * 10**1.3))
    assert analysis.bounds.delay_std / delay_std == pytest.approx(1, rel=1e-3)
    assert analysis.papr_db == pytest.approx(10 * np.log10(31), abs=1e-3)
    assert analysis.peak_limited_bounds.delay_std / delay_std == pytest.approx(np.sqrt(31), rel=0.01)
    assert analysis.sidelobe_db == pytest.approx(-13.23, abs=0.03)
    assert analysis.threshold_db < analysis.blind_threshold_db


def test_the_real_estimator_leaves_the_main_peak_where_predicted():
    analysis = analyze_pilot(CODE, receiver_rate=5e6, draws=1000, seed=1)
    measured, prediction = analysis.measured, analysis.prediction
    for row in measured[:2]:
        predicted_at = np.interp(-row["wrong_peaks"], -prediction.wrong_peaks, prediction.snr_db)
        assert predicted_at == pytest.approx(row["snr_db"], abs=1)
    assert measured["wrong_peaks"][-1] < 3e-3


def test_pilots_side_by_side_as_a_table_and_a_picture(cli):
    write_pilot("$a_^b$", PULSE)
    result = cli("analyze", PAPER, "$a_^b$.sigmf-meta", "-o", "both.png")
    assert (result.status, result.err) == (0, "")
    lines = {line[:31].strip(): line[31:].split() for line in result.out.splitlines()}
    assert lines[""] == ["paper", "$a_^b$"]
    assert lines["PAPR"] == ["15.2", "dB", "14.9", "dB"]
    assert lines["at an SNR of"] == ["25.0", "dB"] * 2
    assert lines["under 0.1% wrong peaks from"][:2] == ["any", "SNR"]
    assert Path("both.png").read_bytes().startswith(b"\x89PNG")


def test_flags_change_the_receiver_of_every_pilot(cli):
    write_pilot("pulse", replace(PULSE, prior=Prior(1e-8, 1e3)))
    flags = "--receiver-rate 20M --coherent-periods 2 --delay-std unknown --doppler-std 2k --snr-db 7 --json"
    (report,) = json.loads(cli("analyze", "pulse", *flags.split()).out)["pilots"]
    expected = analyze_pilot(PULSE, 7, prior=Prior(None, 2e3), receiver_rate=20e6, coherent_periods=2)
    assert report["prior_delay_std_s"] is None
    assert report["threshold_db"] == pytest.approx(expected.threshold_db, abs=0.01)
    assert report["range_std_m"] == pytest.approx(299_792_458 * expected.bounds.delay_std)
    assert report["speed_std_m_per_s"] == pytest.approx(expected.bounds.doppler_std * 0.1249135)


def test_a_tone_is_reported_as_useless_for_delay(cli):
    write_pilot("tone", Pilot(np.eye(31)[20], 3.1e-6, 10e6))
    result = cli("analyze", "tone", "--json", "-o", "tone.png")
    assert (result.status, result.err) == (0, "")
    (report,) = json.loads(result.out)["pilots"]
    assert report["threshold_db"] is report["rms_threshold_db"] is report["delay_std_s"] is None


def test_a_code_sampled_once_a_chip_has_a_blind_spot(cli):
    write_pilot("code", CODE)
    assert "hardly change with the delay" in cli("analyze", "code", "--receiver-rate", "5M").err
    assert cli("analyze", "code", "--receiver-rate", "10M").err == ""


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("missing", "missing"),
        ("-o out.txt", ".png"),
        ("--delay-std 10", "longer than the period"),
        ("--doppler-std 0", "greater than zero"),
        ("--receiver-rate 5", "pulse: a window"),
        ("--snr-db 1e4", "decibels"),
        ("--draws 2", "at least 10"),
        ("pulse " * 8, "up to 8"),
    ],
)
def test_bad_input_names_its_cause(cli, flags, cause):
    write_pilot("pulse", PULSE)
    result = cli("analyze", "pulse", *flags.split())
    assert (result.status, result.out) == (2, "")
    assert cause in result.err
