"""A pilot that was designed for a sound card, calibrated and measured through the commands."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import ddsdr

JOB = """
radio: sound-card
carrier: 19 kHz
bandwidth: 2 kHz
period: 32 ms
design: {method: eigen}
job: {max_range: 1 m, max_speed: 0.01 m/s, update_rate: 10 Hz}
"""
LATENCY, METRES = 1.137e-3, 0.613


def test_a_sound_calibration_is_used_whole(cli):
    Path("job.yaml").write_text(JOB)
    # The direct method would take seconds. The quick one's pilot has high sidelobes, so it gets other lines.
    designed = ddsdr.design_pilot(ddsdr.load_scenario("job.yaml"))
    phases = np.random.default_rng(0).random(designed.coefficients.size)
    lines = 0.1 * np.exp(2j * np.pi * phases) * (np.abs(designed.frequencies) < 900)
    ddsdr.write_pilot("pilot", replace(designed, coefficients=lines))
    for name, delay in (("loop.wav", LATENCY), ("air.wav", LATENCY + METRES / 343)):
        flags = ("--duration", "0.5s", "--delay", delay, "--snr-db", 30, "-o", name)
        assert cli("simulate", "--pilot", "pilot", *flags).status == 0
    assert cli("calibrate", "loop.wav", "--pilot", "pilot", "-o", "card.json").status == 0
    assert json.loads(Path("card.json").read_text())["response"]["frequency_offset_hz"] == pytest.approx(19e3)

    for command, capture, metres in (
        ("profile", "loop.wav", 0),
        ("estimate", "loop.wav", 0),
        ("estimate", "air.wav", METRES),
    ):
        done = cli(
            command, capture, "--pilot", "pilot", "--calibration", "card.json", "--summary", "got.json"
        )
        assert done.status == 0 and "warning" not in done.err
        assert json.loads(Path("got.json").read_text())["paths"][0]["range_m"] == pytest.approx(
            metres, abs=1e-3
        )
