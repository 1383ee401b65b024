"""What `ddsdr design` prints for each radio, with a stand-in for each of the radios' own tools."""

import re
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from radio_jobs import JOBS, Job, Tuning, design_quickly, read_rows, received, times_of
from scipy.io import wavfile

import ddsdr
from ddsdr.io.pilots.radios import known_radios

NUMBER, WORD = r"(\d+)", r"(\S+)"
# From each tool's manual: how it is given the carrier, rate, filter and gain, and the type of its samples.
TOOLS = {
    "hackrf_transfer": (f"-f {NUMBER}", f"-s {NUMBER}", f"-b {NUMBER}", r"-[xl] \d", "i1"),
    "rtl_sdr": (f"-f {NUMBER}", f"-s {NUMBER}", None, r"-g \d", "u1"),
    "iio_attr": (
        f" frequency {NUMBER}",
        f"sampling_frequency {NUMBER}",
        f"rf_bandwidth {NUMBER}",
        r"hardwaregain (-- -)?\d",
        "<i2",
    ),
    "bladeRF-cli": (
        f"set frequency .x {NUMBER}",
        f"set samplerate .x {NUMBER}",
        f"set bandwidth .x {NUMBER}",
        r"set gain tx (1[7-9]|[2-6]\d);|set agc rx off; set gain rx [0-5]?\d;",
        "<i2",
    ),
    "rx_samples_to_file": (f"--freq {NUMBER}", f"--rate {NUMBER}", None, r"--gain \d", "<i2"),
}
WITHOUT_A_RECORDER = [
    name
    for name, job in JOBS.items()
    if "lime" in job.receiver or (job.radar and job.transmitter == job.receiver and "hackrf" not in name)
    if not job.is_sound
]


@pytest.fixture(autouse=True)
def quick_designs(monkeypatch):
    design_quickly(monkeypatch)


def designed(cli, job, name="my pilot"):
    """The result of `design`, with its commands as .steps: by heading, the words of each line."""
    result = cli("design", job.write("job.yaml"), "-o", name)
    result.steps = {}
    if result.status == 0:
        for heading, lines in re.findall(r"(?m)^(\w+).*:\n((?:  .*\n)+)", result.out.split("\n\n")[-1]):
            result.steps[heading] = [shlex.split(line) for line in lines.splitlines()]
    return result


def understood(commands):
    """The tuning, file and sample type that a radio's tool takes from its command lines."""
    tool, words = Path(commands[0][0]).name, [word for command in commands for word in command]
    if tool == "bladeRF-cli":  # it splits its script as a shell would
        words = [word.removeprefix("file=") for word in shlex.split(words[-1])]
    (file,) = (word for word in words if re.search(r"\.(sigmf-data|c[us]\d+|wav)$", word))
    text = " ".join(words)
    if tool in ("play", "rec"):
        rate = wavfile.read(file)[0] if tool == "play" else int(words[words.index("-r") + 1])
        return Tuning(rate=rate), file, "wav"
    *patterns, gain, dtype = TOOLS[tool]
    assert re.search(gain, text)
    values = [float(re.search(pattern, text)[1]) if pattern else np.inf for pattern in patterns]
    decimates = tool not in ("hackrf_transfer", "bladeRF-cli")
    return Tuning(*values, decimates, tool == "hackrf_transfer"), file, dtype


def sent(commands):
    if commands[0][0] == "grcc":  # the flowgraphs have their own test
        meta = Path("my pilot-tx.sigmf-meta")
        with ddsdr.open_recording(meta) as recording:
            tuning = Tuning(ddsdr.read_pilot(meta).carrier, recording.sample_rate)
        file, dtype = meta.with_suffix(".sigmf-data"), "<i2"
    else:
        tuning, file, dtype = understood(commands)
    if dtype == "wav":
        return wavfile.read(file)[1].astype(float), tuning
    return np.fromfile(file, dtype).astype(float).view(complex), tuning


def record(commands, job, loop, sender):
    tuning, file, dtype = understood(commands)
    samples = received(job, loop, sender, tuning, times_of(job, tuning.rate))
    if dtype == "wav":
        wavfile.write(file, tuning.rate, np.rint(32767 * samples.real).astype("<i2"))
    else:
        scale, zero = {"i1": (127, 0), "u1": (127, 127.5), "<i2": (2047, 0)}[dtype]
        np.rint(scale * samples.view(float) + zero).astype(dtype).tofile(file)


def test_every_radio_has_a_one_way_job_and_a_radar():
    for radar in (False, True):
        assert {job.receiver for job in JOBS.values() if job.radar == radar} == set(known_radios())
    undersampling = {job.receiver for job in JOBS.values() if job.bandwidth > (job.rate or np.inf)}
    assert undersampling == {name for name, radio in known_radios().items() if radio.undersamples}


@pytest.mark.parametrize("name", [name for name in JOBS if name not in WITHOUT_A_RECORDER])
def test_the_printed_commands_measure_the_job(cli, name):
    job = JOBS[name]
    design = designed(cli, job)
    record(design.steps["Meanwhile"], job, *sent(design.steps["Transmit"]))
    commands = design.steps["Measure"] + design.steps.get("Or", [])
    assert len(commands) == 1 + (job.radar and not job.ppm)
    for program, *arguments in commands:
        result = cli(*arguments)
        assert (program, result.status) == ("ddsdr", 0), result.err
        job.check(read_rows("rows.csv"))


def test_a_radio_with_neither_commands_nor_driver_is_told_what_to_do_by_hand(cli):
    bare = {"tuning": [1e6, 6e9], "rates": [2e6], "datatype": "ci16", "duplex": True}
    job = Job(bare, bare, 1.5e6, radar=True)
    result = designed(cli, job)
    assert "gnuradio" not in result.out
    assert "loop 'my pilot-tx.sigmf-data' at 2000000 S/s, tuned to 2400123457 Hz" in result.out
    loop = np.fromfile("my pilot-tx.sigmf-data", "<i2").astype(float).view(complex)
    tuning = Tuning(job.carrier, 2e6)
    capture = re.search(r"write (\S+\.cf32) at 2000000 S/s", result.out)[1]
    received(job, loop, tuning, tuning, times_of(job, 2e6)).astype("<c8").tofile(capture)
    assert cli(*result.steps["Measure"][0][1:]).status == 0
    job.check(read_rows("rows.csv"))


def test_only_the_end_that_needs_a_flowgraph_needs_a_driver(cli):
    sender = {"tuning": [1e6, 6e9], "rates": [2e6], "datatype": "ci16", "transmit": "send {file}"}
    steps = designed(cli, Job(sender, "limesdr", 1.5e6)).steps
    install, examples = steps["Add"]
    assert install == ["ddsdr", "gnuradio", "install"]
    assert cli(*examples[1:]).status == 0
    assert [str(path) for path in Path().glob("*/*.grc")] == [steps["Meanwhile"][0][-1]]


def test_a_name_that_the_bladerfs_tool_would_split_is_pointed_out(cli):
    assert "cannot take the name" in designed(cli, JOBS["rtl-sdr"], "one;two").err


@pytest.mark.parametrize(
    ("job", "cause"),
    [
        (Job("limesdr", "limesdr", 5e6, 2e6, radar=True), "sends and receives at one rate"),
        (Job("limesdr", "limesdr", 5e6, 2e6, carrier=28e6), "at carriers below 30 MHz it filters"),
        (Job("LimeSDR-USB", "LimeSDR-USB", 5e6, 2e6), "it filters to about 80%"),
    ],
)
def test_a_lime_is_not_promised_undersampling_that_it_cannot_do(cli, job, cause):
    refused = designed(cli, job)
    assert (refused.status, refused.out) == (2, "")
    assert cause in refused.err
    assert "lower the bandwidth to 1.6 MHz, or raise receiver_rate to 8 MS/s" in refused.err
    for cured in (replace(job, bandwidth=1.6e6), replace(job, rate=8e6)):
        said = " ".join(designed(cli, cured).out.split())
        assert re.search(f"Undersampling The LimeSDR.* cannot: .*{cause}", said)
    assert ("another radio as radio.transmitter" in refused.err) == job.radar


def test_a_lime_radar_undersamples_if_another_radio_sends(cli):
    assert "it gains" in designed(cli, Job("hackrf", "limesdr", 5e6, 2e6, radar=True)).out


def test_an_older_pilot_that_its_radio_cannot_use_gets_no_flowgraph(cli):
    designed(cli, JOBS["limesdr-undersampling"], "pilot")
    pilot = ddsdr.read_pilot("pilot")
    radar = replace(pilot.scenario, job=replace(pilot.scenario.job, two_way=True))
    ddsdr.write_pilot("radar", replace(pilot, scenario=radar))
    refused = cli("gnuradio", "examples", "--pilot", "radar")
    assert (refused.status, "at one rate" in refused.err) == (2, True)


def test_a_pluto_that_would_stream_too_fast_is_warned_of(cli):
    warning = "only up to 4 MS/s, and at 5 MS/s it loses samples after each 839 ms"
    cure = "lower the bandwidth to 3.2 MHz"
    radar = designed(cli, Job("pluto", "pluto", 4e6, radar=True))
    assert warning in radar.err and cure in radar.err
    assert designed(cli, Job("pluto", "pluto", 3.2e6, radar=True)).err == ""
    link = designed(cli, Job("pluto", "pluto", 4e6))  # its command records one buffer, which has no gap
    assert (link.err, link.steps["Meanwhile"][-1][4:7]) == ("", ["4194304", "-s", "4194304"])
    assert warning in cli("gnuradio", "examples", "--pilot", "my pilot").err
    short = {"like": "pluto", "buffer_samples": 8192}
    assert "no row can be measured" in designed(cli, Job("pluto", short, 4e6)).err


@pytest.mark.parametrize("guide", ["gnuradio", "radar"])
def test_the_guides_radios_stream_without_gaps(cli, guide):
    page = (Path(__file__).parents[2] / f"docs/guides/{guide}.md").read_text(encoding="utf-8")
    Path("job.yaml").write_text(re.search(r"(?s)<<EOF\n(.*?)EOF", page)[1])
    assert ddsdr.load_scenario("job.yaml").receiver_rate <= 4e6


@pytest.mark.parametrize("rate", [None, 4e6])
def test_a_pilot_made_for_no_radio_is_exported_at_a_rate_that_passes_it(cli, rate):
    ddsdr.write_pilot("code", replace(ddsdr.zadoff_chu(41, bandwidth=4e6), receiver_rate=rate))
    assert "at 5 MS/s" in cli("export", "code", "--radio", "pluto", "-o", "tx").out
