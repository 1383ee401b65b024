"""An undersampled pilot against an ordinary one, at one rate, power and noise density."""

import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
from radio_jobs import Job, design_quickly

import ddsdr

FLAT = Job("bladerf", "bladerf", 4e6, 2e6)  # an ideal filter, so that the textbook's figures hold


@pytest.fixture(autouse=True)
def quick_designs(monkeypatch):
    design_quickly(monkeypatch)


def analyzed(cli, *arguments):
    result = cli("analyze", *arguments, "--json")
    assert (result.status, result.err) == (0, "")
    return json.loads(result.out)["pilots"]


def test_one_command_gives_the_textbooks_gains_and_design_agrees(cli):
    said = " ".join(cli("design", FLAT.write("job.yaml"), "-o", "wide").out.split())
    ordinary, wide = analyzed(cli, "wide", "--versus-ordinary")
    assert (ordinary["bandwidth_hz"], ordinary["receiver_rate_hz"]) == (1.6e6, 2e6)
    assert (wide["snr_db"], ordinary["cn0_db_hz"]) == (20, pytest.approx(wide["cn0_db_hz"]))

    # The bound of a tone's frequency, from the power over the noise density and the window alone.
    window, cn0 = wide["period_s"] * wide["coherent_periods"], 100 * 4e6
    assert ordinary["doppler_std_hz"] == pytest.approx(math.sqrt(1.5 / (cn0 * window**3)) / math.pi, rel=0.01)
    folded_db = 10 * math.log10(4 / 2)
    assert wide["doppler_gain_db"] == pytest.approx(-folded_db, abs=0.2)
    assert wide["sensitivity_gain_db"] == pytest.approx(-folded_db, abs=0.5)
    assert wide["delay_gain_db"] == pytest.approx(20 * math.log10(4 / 1.6) - folded_db, abs=0.3)

    figures = re.search(
        r"1.6 MHz at this rate and power, it gains (\S+) dB.*? loses (\S+) .*? loses (\S+)", said
    )
    gains = [wide["delay_gain_db"], -wide["doppler_gain_db"], -wide["sensitivity_gain_db"]]
    assert list(map(float, figures.groups())) == pytest.approx(gains, abs=0.06)


@pytest.fixture
def two_widths(cli):
    for name, bandwidth in (("wide", 4e6), ("narrow", 1e6)):
        phases = np.random.default_rng(2).random(round(16e-6 * bandwidth) - 1)
        ddsdr.write_pilot(name, ddsdr.Pilot(np.exp(2j * np.pi * phases) / phases.size, 16e-6, bandwidth))
    return "wide", "narrow", "--coherent-periods", 16


def test_pilots_of_any_width_are_compared_at_equal_power(cli, two_widths):
    wide, narrow = analyzed(cli, *two_widths, "--cn0", 70)
    assert (wide["snr_db"], narrow["snr_db"]) == pytest.approx((70 - 66.02, 10), abs=0.05)
    assert narrow["doppler_gain_db"] == pytest.approx(0, abs=0.1)
    assert narrow["delay_gain_db"] == pytest.approx(10 * math.log10((15**2 - 1) / (63**2 - 1)), abs=0.1)
    table = cli("analyze", *two_widths).out
    assert re.search(r"power over noise density +86.0 dB-Hz +86.0 dB-Hz", table)
    assert re.search(r"in delay +-12.\d dB", table)


def test_one_snr_for_unequal_widths_gives_no_gains(cli, two_widths):
    result = cli("analyze", *two_widths, "--snr-db", 10)
    assert re.search(r"at an SNR of +10.0 dB +10.0 dB", result.out)
    assert "give --cn0" in result.err and "gain over" not in result.out


def test_the_picture_sets_unequal_widths_on_one_scale_of_power(two_widths):
    analyses = [ddsdr.analyze_pilot(ddsdr.read_pilot(name), coherent_periods=16) for name in two_widths[:2]]
    (panel,) = (axes for axes in ddsdr.plot_analysis(analyses).axes if axes.get_title() == "Doppler error")
    wide, narrow = (np.interp(70, *line.get_data()) for line in panel.lines[::3])
    assert panel.get_xlabel() == "C/N0 (dB-Hz)"
    assert wide == pytest.approx(narrow, rel=0.02)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("job.yaml --receiver-rate 10M", "not undersampled at 10 MS/s; give a lower --receiver-rate"),
        ("job.yaml --receiver-rate 1k", "an ordinary pilot of 800 Hz cannot do the same task"),
        ("job.yaml --bandwidth 2M", "leave out --bandwidth"),
        ("code", "code: it was not designed from a scenario"),
        ("code " * 8, "up to 8"),
    ],
)
def test_a_comparison_that_cannot_be_made_says_why(cli, arguments, cause):
    FLAT.write(Path("job.yaml"))
    ddsdr.write_pilot("code", ddsdr.m_sequence(5, 1e6))
    result = cli("analyze", *arguments.split(), "--versus-ordinary")
    assert (result.status, result.out) == (2, "")
    assert cause in result.err
