"""Each radio's flowgraphs, written by the printed steps, compiled, and run against stand-ins."""

import json
import pickle
import shlex
from pathlib import Path

import flowgraphs  # noqa: F401  (skips this module where GNU Radio is missing)
import numpy as np
import pytest
import yaml
from radio_jobs import JOBS, Job, design_quickly, read_rows

import ddsdr
from ddsdr.cli import main
from flowgraph_blocks.pythons import companion_python

HERE = Path(__file__).parent
ODD = {"like": "bladerf", "driver": "x'${1/0}", "device_arguments": "gain=\"'+str(1/0)+'\\", "label": '"\\'}
FAST_PLUTO = {"like": "pluto", "buffer_samples": 2**17}  # a real one's buffers would make a slow test
MORE_JOBS = {
    "own-radio-radar": Job(ODD, ODD, 1.5e6, radar=True),
    "fast-pluto": Job("pluto", FAST_PLUTO, 4e6),
    "fast-pluto-radar": Job(FAST_PLUTO, FAST_PLUTO, 4e6, radar=True),
}
# These differ from others only in the commands of the HackRF's own tool.
SKIPPED = ("hackrf", "hackrf-short-wave")
ALL_JOBS = {name: job for name, job in (JOBS | MORE_JOBS).items() if name not in SKIPPED}


@pytest.fixture(scope="module")
def outcome(user, tmp_path_factory):
    """Gives a job's two ends as they were set, and its rows. One process runs them all, to save time."""
    root, sources = tmp_path_factory.mktemp("jobs"), []
    with pytest.MonkeyPatch.context() as monkeypatch:
        design_quickly(monkeypatch)
        for name, job in ALL_JOBS.items():
            folder = root / name
            folder.mkdir()
            pilot = ddsdr.design.design_pilot(ddsdr.load_scenario(job.write(folder / "job.yaml")))
            path = ddsdr.write_pilot(folder / "pilot", pilot)
            assert main(["gnuradio", "examples", "--pilot", str(path), "-o", str(folder)]) == 0
            ends = [with_own_id(source) for source in sorted(folder.glob("*.grc"), reverse=True)]
            (folder / "plan.pickle").write_bytes(pickle.dumps((job, pilot.period, ends)))
            sources += folder.glob("*.grc")
    user.shell("grcc", "-o", user.home, *sources)
    folders = [root / name for name in ALL_JOBS]
    user.shell(companion_python(), HERE / "radio_stand_ins.py", *folders, PYTHONPATH=str(HERE.parent))

    def of(name):
        ends = json.loads((root / name / "outcome.json").read_text())
        assert isinstance(ends, list), ends
        return *ends, read_rows(root / name / "rows.csv")

    return of


def with_own_id(path):
    """Rename a flowgraph, so that one run of grcc can compile them all."""
    flowgraph = yaml.safe_load(path.read_text())
    name = flowgraph["options"]["parameters"]["id"] = f"{path.parent.name}_{path.stem}".replace("-", "_")
    path.write_text(yaml.safe_dump(flowgraph))
    return name


@pytest.mark.parametrize("name", ALL_JOBS)
def test_the_flowgraphs_measure_the_job(outcome, name):
    job, (sender, receiver, rows) = ALL_JOBS[name], outcome(name)
    assert sender["carrier"] == receiver["carrier"] == (0 if job.is_sound else job.carrier)
    job.check(rows)


def test_an_undersampling_radar_sends_faster_than_it_receives(outcome):
    sender, receiver, _ = outcome("bladerf-undersampling-radar")
    assert (sender["rate"], receiver["rate"], receiver["filter_width"]) == (20e6, 2e6, 10e6)


@pytest.mark.parametrize("radio", ["pluto", "limesdr", "limesdr-usb", "usrp-b200"])
def test_a_radio_with_one_clock_gets_one_rate(outcome, radio):
    sender, receiver, _ = outcome(f"{radio}-radar")
    assert sender["rate"] == receiver["rate"]
    assert "OVERSAMPLING" not in receiver["arguments"]  # it would take away the transmitter's filter too


@pytest.mark.parametrize("name", ["pluto", "pluto-radar"])
def test_a_pluto_repeats_one_buffer_and_receives_whole_rows(outcome, name):
    sender, receiver, _ = outcome(name)
    assert sender["cyclic"] and sender["buffer_size"] % 4 == 0
    assert receiver["buffer_size"] >= receiver["rate"] / ALL_JOBS[name].update_rate


@pytest.mark.parametrize("name", ["fast-pluto", "fast-pluto-radar"])
def test_a_plutos_gaps_start_new_stretches(outcome, name):
    _, receiver, rows = outcome(name)
    rows = rows[rows["locked"] == 1]
    assert receiver["buffer_size"] == 2**17
    assert np.bincount(rows["stretch"].astype(int), minlength=3).min() >= 8  # of the 10 rows in a buffer


def test_a_radios_own_text_reaches_its_driver_unchanged(outcome):
    for end in outcome("own-radio-radar")[:2]:
        assert end["arguments"] == f"driver={ODD['driver']},{ODD['device_arguments']}"


def test_the_printed_steps_start_from_a_new_home(cli, home, monkeypatch):
    design_quickly(monkeypatch)
    printed = cli("design", JOBS["pluto-radar"].write("job.yaml"), "-o", "my pilot").out
    *steps, grcc = (shlex.split(line) for line in printed.split("\n\n")[-1].splitlines() if line[0] == " ")
    for program, *arguments in steps:
        assert (program, cli(*arguments).status) == ("ddsdr", 0)
    flowgraph = yaml.safe_load(Path(grcc[-1]).read_text())
    needed = {block["id"] for block in flowgraph["blocks"] if block["id"].startswith("ddsdr_")}
    assert len(needed) == 3
    assert needed <= {path.name.removesuffix(".block.yml") for path in home.rglob("*.block.yml")}
    flags = {block["name"] for block in flowgraph["blocks"] if block["id"] == "parameter"}
    assert flags == {"pilot", "rows", "frequency", "gain", "tx_gain"}
