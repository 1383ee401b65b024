import ast
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from scipy.io import wavfile

from ddsdr.design import design_pilot
from ddsdr.io.pilots.files import read_pilot
from ddsdr.io.pilots.scenarios import load_scenario
from ddsdr.io.samples.recording import open_recording
from ddsdr.units import SPEED_OF_LIGHT

PAPER = Path(__file__).parents[2] / "docs" / "scenarios" / "paper.yaml"


def scenario_file(top="", design="", delay_std="10 ns"):
    text = f"period: 1.6 us\nbandwidth: 10 MHz\nreceiver_rate: 5 MHz\n{top}\n"
    text += f"prior: {{delay_std: {delay_std}, doppler_std: 5 kHz}}\ndesign: {{{design}}}\n"
    Path("link.yaml").write_text(text)
    return "link.yaml"


def test_design_writes_the_pilot_and_says_what_to_expect(cli):
    result = cli("design", PAPER, "-o", "pilot", "--gnuradio-block", "block.py")
    assert result.status == 0
    assert re.search(r"gain known +4\.55 dB +3\.33 dB", result.out)
    assert re.search(r"gain unknown \(expect this\) +211 ps +166 Hz", result.out)
    assert re.search(r"PAPR +15\.16 dB", result.out)
    assert "cannot be found blind" in result.err
    expected = design_pilot(load_scenario(PAPER)).coefficients
    np.testing.assert_allclose(read_pilot("pilot").coefficients, expected, atol=1e-6)
    assert any(isinstance(node, ast.ClassDef) for node in ast.parse(Path("block.py").read_text()).body)


def test_the_same_scenario_gives_the_same_file(cli):
    for name in ("one", "two"):
        assert cli("design", scenario_file(), "-o", name, "--datatype", "ci16", "--periods", 3).status == 0
    assert Path("one.sigmf-data").read_bytes() == Path("two.sigmf-data").read_bytes()
    assert Path("one.sigmf-data").stat().st_size == 3 * 32 * 4


def test_a_carrier_adds_range_and_speed(cli):
    result = cli("design", scenario_file("carrier: 2.4 GHz"))
    row = re.search(r"expect this\) +(\S+) ns +(\S+) kHz +(\S+) mm +(\S+) m/s", result.out)
    delay, doppler, distance, speed = map(float, row.groups())
    assert distance * 1e-3 == pytest.approx(delay * 1e-9 * SPEED_OF_LIGHT, rel=0.01)
    assert speed == pytest.approx(doppler * 1e3 * SPEED_OF_LIGHT / 2.4e9, rel=0.01)
    assert "χ" not in result.out
    assert "Nothing was written" in result.out


def test_any_pilot_is_exported_for_a_radio(cli):
    Path("mine.yaml").write_text("like: hackrf\nrates: [9 MS/s]\nbits: 6\n")
    assert cli("pilot", "chirp", "--period", "20us", "--bandwidth", "4M", "-o", "code").status == 0
    for flags, samples in (((), 2**17), (("--duration", "0.1"), 900_000)):
        assert cli("export", "code", "--radio", "mine.yaml", *flags, "-o", "tx").status == 0
        values = np.fromfile("tx.sigmf-data", "i1")
        assert samples <= values.size / 2 < samples + 180 and 24 < np.abs(values).max() <= 31
    assert "cannot transmit" in cli("export", "code", "--radio", "rtl-sdr", "-o", "tx").err
    assert "with .wav" in cli("export", "code", "--radio", "sound-card", "-o", "tx").err


def test_a_sonar_job_is_measured_by_its_printed_commands(cli):
    job = "{max_range: 2 m, max_speed: 0.5 m/s, update_rate: 10 Hz, two_way: true}"
    Path("job.yaml").write_text(f"radio: sound-card\ncarrier: 18 kHz\nbandwidth: 2 kHz\njob: {job}\n")
    printed = cli("design", "job.yaml", "-o", "sonar").out
    pilot, times = read_pilot("sonar"), np.arange(72_000) / 48e3

    def heard(late):
        return (
            np.exp(2j * np.pi * np.outer(times - late, 18e3 + pilot.frequencies)) @ pilot.coefficients
        ).real

    sound = 0.4 * heard(3.1e-3) + 0.03 * heard(3.1e-3 + 2 * (0.8 + 0.11 * times) / 343)
    sound += 1e-3 * np.random.default_rng(0).standard_normal(times.size)
    wavfile.write("capture.wav", 48_000, (32767 * sound).astype("i2"))
    moving, relative = (shlex.split(line) for line in printed.splitlines() if "ddsdr estimate" in line)
    for command, path, offset in ((moving, 0, 343 * 3.1e-3 / 2), (relative, 1, 0.0)):
        assert "--frequency-offset" not in command and cli(*command[1:]).status == 0
        rows = np.genfromtxt("rows.csv", delimiter=",", names=True)
        rows = rows[(rows["path"] == path) & (rows["locked"] == 1)]
        assert len(rows) >= 8
        np.testing.assert_allclose(rows["range_m"], offset + 0.8 + 0.11 * rows["time_s"], atol=2e-3)
        np.testing.assert_allclose(rows["speed_mps"], 0.11, atol=2e-3)


def test_a_job_is_reported_in_range_and_speed_and_ends_with_its_commands(cli):
    Path("job.yaml").write_text(
        "radio: bladerf\ncarrier: 1 GHz\nbandwidth: 3 MHz\nreceiver_rate: 2 MS/s\nperiod: 10 us\n"
        "prior: {delay_std: 20 ns}\n"
        "job: {max_range: 900 m, max_speed: 3 m/s, update_rate: 0.5 Hz, two_way: true, clock_error: 2 ppm}\n"
    )
    result = cli("design", "job.yaml", "-o", "my pilot")
    assert result.status == 0
    for line in (
        r"coherent_periods +200,000 +the periods in one row",
        r"Resolution +333 ns +500 mHz +50 m +74.9 mm/s",
        r"Unambiguous to +10 µs +±50 kHz +1.5 km +±7.49 km/s",
        r"2 ppm of clocks adds up to +2 µs/s +2 kHz +300 m/s +300 m/s",
        r"SNR needed +(any|-[45]\d.\d dB)",
        r"pilot of 1.6 MHz at this rate and power, it gains \d.\d dB",
        r"set samplerate rx 2000000; set bandwidth rx 3000000",
    ):
        assert re.search(line, result.out), line
    assert "χ" not in result.out
    measure = shlex.split(result.out.splitlines()[-1])
    assert measure[:5] == [
        "ddsdr",
        "estimate",
        "capture-1000000000Hz-2000000Sps.cs16",
        "--pilot",
        "my pilot.sigmf-meta",
    ]
    Path(measure[2]).write_bytes(bytes(400))
    with open_recording(measure[2]) as capture:
        assert (capture.sample_rate, capture.carrier, capture.datatype) == (2e6, 1e9, "ci16_le")
    assert read_pilot("my pilot").two_way
    assert 1800 < np.fromfile("my pilot-tx.sigmf-data", "<i2").max() <= 2047
    assert cli("export", "my pilot", "--radio", "bladerf", "-o", "again").status == 0
    assert Path("again.sigmf-data").read_bytes() == Path("my pilot-tx.sigmf-data").read_bytes()
    assert re.search(r"range and speed +two-way", cli("analyze", "my pilot", "--doppler-std", 1).out)


@pytest.mark.parametrize("name", ["pilot", "pilot-tx"])
def test_somebodys_recording_stops_a_design_before_it_starts(cli, monkeypatch, name):
    Path(f"{name}.sigmf-data").write_bytes(bytes(8000))
    monkeypatch.setattr("ddsdr.design.design_pilot", lambda *_, **__: pytest.fail("it began to design"))
    result = cli("design", PAPER.with_name("hackrf.yaml"), "-o", "pilot")
    assert (result.status, "--force" in result.err) == (2, True)


def test_an_unknown_delay_gives_a_findable_pilot_without_a_warning(cli):
    result = cli("design", scenario_file(delay_std="unknown"))
    assert (result.status, result.err) == (0, "")
    assert "limit -6 dB, the default" in result.out


def test_a_notch_given_at_radio_frequency_is_pointed_out(cli):
    assert "outside the band" in cli("design", scenario_file(design="notches: [[2.4 GHz, 2.5 GHz]]")).err


def test_an_unreachable_limit_writes_nothing(cli):
    result = cli("design", scenario_file(design="max_sidelobe_db: -40"), "-o", "pilot")
    assert (result.status, result.out) == (2, "")
    assert "the best reached worst sidelobe" in result.err
    assert [path.name for path in Path().iterdir()] == ["link.yaml"]


def test_a_missing_scenario_is_named(cli):
    result = cli("design", "absent.yaml", "-o", "pilot")
    assert result.status == 2
    assert "absent.yaml" in result.err
