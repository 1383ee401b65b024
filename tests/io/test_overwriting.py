"""Nothing of the user's is lost: other people's recordings, full disks and killed runs."""

import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.io import savemat, wavfile

import ddsdr
from ddsdr.io.atomic import atomic_path
from ddsdr.io.samples.wav_writer import write_wav

CAPTURES = Path(__file__).parents[2] / "captures"
PILOT = CAPTURES / "pilot"
NOISE = np.random.default_rng(8).normal(0, 0.1, (900, 2))
WRITERS = [("export", PILOT), ("simulate", "--pilot", PILOT, "--periods", 2), ("pilot", "gps-ca", "--prn", 3)]


def contents(folder="."):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def field_recording(*endings):
    metadata = {"global": {"core:datatype": "cf64_le", "core:recorder": "SDRangel"}}
    files = {"meta": json.dumps(metadata).encode(), "data": NOISE.tobytes()}
    for ending in endings:
        Path(f"field.sigmf-{ending}").write_bytes(files[ending])


@pytest.mark.parametrize("endings", [("meta", "data"), ("data",), ("meta",)])
@pytest.mark.parametrize("command", WRITERS, ids=lambda command: command[0])
def test_a_recording_of_somebody_else_is_kept(cli, command, endings):
    field_recording(*endings)
    before = contents()
    done = cli(*command, "-o", "field")
    assert done.status == 2 and "ddsdr did not write" in done.err and contents() == before


def test_force_replaces_it_and_ddsdr_then_replaces_its_own(cli):
    field_recording("meta", "data")
    assert cli("export", PILOT, "-o", "field", "--force").status == 0
    assert cli("export", PILOT, "-o", "field", "--periods", 3).status == 0
    assert ddsdr.open_recording("field").length == 3 * ddsdr.open_recording(PILOT).length
    assert "is an input" in cli("export", "field", "-o", "field", "--force").err


def test_samples_recorded_over_a_pair_of_ddsdr_are_kept(cli):
    ddsdr.write_recording("field", np.ones(900, complex), 1e6, datatype="cf64")
    field_recording("data")
    with pytest.raises(ddsdr.InputError, match=r"field\.sigmf-data .*--force"):
        ddsdr.write_recording("field", np.ones(5, complex), 1e6)
    assert Path("field.sigmf-data").read_bytes() == NOISE.tobytes()


def test_the_output_is_checked_before_the_design(cli, monkeypatch):
    monkeypatch.setattr("ddsdr.design.design_pilot", lambda *_, **__: pytest.fail("it designed first"))
    field_recording("meta", "data")
    scenario = CAPTURES.parent / "docs" / "scenarios" / "transmittable.yaml"
    assert "--force" in cli("export", scenario, "-o", "field").err
    assert "no folder" in cli("export", scenario, "-o", "absent/field").err


def test_the_demo_keeps_a_recording_that_was_put_into_its_folder(cli):
    for name in ("demo.png", "capture.sigmf-data"):
        Path(name).write_bytes(NOISE.tobytes())
    before = contents()
    assert "--force" in cli("demo", "-o", ".").err and contents() == before


RECORDERS = {
    "a.npy": lambda name: np.save(name, NOISE),
    "a.wav": lambda name: wavfile.write(name, 8000, NOISE),
    "a.mat": lambda name: savemat(name, {"x": NOISE}),
    "a.bin": lambda name: np.rint(127.5 + 30 * NOISE).astype("u1").tofile(name),
    "a": lambda name: NOISE.astype("f4").tofile(name),
}


@pytest.mark.parametrize("name", RECORDERS)
def test_no_result_replaces_a_recording_in_any_format(cli, name):
    RECORDERS[name](name)
    before = contents()
    done = cli("estimate", CAPTURES / "aligned", "--pilot", PILOT, "--aligned", "--summary", name)
    assert done.status == 2 and "delete it first" in done.err and contents() == before


@pytest.mark.parametrize("name", ["rows.npy", "rows.sigmf-meta", "rows.csv", "rows"])
def test_results_replace_results(cli, name):
    for _ in range(2):
        assert cli("estimate", CAPTURES / "aligned", "--pilot", PILOT, "--aligned", "-o", name).status == 0


TEXTS = {
    "job.yaml": "period: 10 us\nbandwidth: 10 MHz\n",
    "flow.yml": '{"period": "10 us", "bandwidth": "10 MHz"}',
    "notes.txt": "Tuesday: 3 m of cable, gain 20.\n",
    "run": "#!/bin/sh\nddsdr info capture\n",
    "filter.csv": "frequency_hz,gain_db,phase_deg\n0,0,0\n1e6,-3,20\n",
    "chips.csv": "1,1,1,-1,-1,1,-1\n",
}


@pytest.fixture(scope="module")
def loopback(tmp_path_factory):
    samples = ddsdr.simulate(ddsdr.read_pilot(PILOT), delay=1e-6, snr_db=20, periods=40, sample_rate=20e6)
    return ddsdr.write_recording(tmp_path_factory.mktemp("loopback") / "loopback", samples, 20e6)


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("command", ["calibrate -o", "estimate --summary", "profile --summary"])
def test_no_result_replaces_text_of_another_kind(cli, loopback, command, name):
    Path(name).write_text(TEXTS[name], encoding="utf-16" if name == "job.yaml" else "utf-8")
    before = contents()
    done = cli(*command.split(), name, loopback, "--pilot", PILOT)
    assert done.status == 2 and "another kind of file" in done.err and contents() == before


def test_only_a_calibration_replaces_a_calibration(cli, loopback):
    Path("radio.json").write_text(TEXTS["filter.csv"])
    calibrate = ("calibrate", loopback, "--pilot", PILOT, "-o", "radio.json")
    assert "--force" in cli(*calibrate).err
    assert cli(*calibrate, "--force").status == cli(*calibrate).status == 0
    assert cli("estimate", loopback, "--pilot", PILOT, "--summary", "radio.json").status == 2
    assert json.loads(Path("radio.json").read_text())["delay_s"] == pytest.approx(1e-6, abs=1e-9)


def test_a_profile_replaces_all_its_own_files(cli, loopback):
    outputs = ["-o", "table.csv", "--table", "response", "--arrays", "arrays.npz", "--summary", "summary"]
    assert [cli("profile", loopback, "--pilot", PILOT, *outputs).status for _ in range(2)] == [0, 0]


def test_only_a_wav_of_ddsdr_is_replaced(tmp_path):
    wavfile.write(path := tmp_path / "a.wav", 8000, NOISE)
    with pytest.raises(ddsdr.InputError, match="--force"):
        write_wav(path, NOISE, 8000)
    write_wav(path, NOISE, 8000, force=True)
    write_wav(path, NOISE, 9000)
    assert wavfile.read(path)[0] == 9000


@pytest.mark.parametrize(("write", "size"), [(ddsdr.write_recording, "16 MB"), (write_wav, "4 MB")])
def test_a_stream_too_long_for_the_disk_stops_at_its_first_block(tmp_path, monkeypatch, write, size):
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=1e5))
    blocks = iter([NOISE, NOISE])
    with pytest.raises(ddsdr.InputError, match=f"{size}, and 100 kB are free"):
        write(tmp_path / "x", blocks, 8000, length=10**6)
    assert len(list(blocks)) == 1 and not contents(tmp_path)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_disk_names_the_file(cli):
    os.symlink("/dev/full", "tx.sigmf-data")
    done = cli("export", PILOT, "-o", "tx")
    assert done.status == 2 and "tx.sigmf-data: No space left" in done.err


def test_the_files_of_a_killed_run_are_cleared_and_those_of_a_live_one_are_not(tmp_path):
    script = "import sys; from ddsdr.io.atomic import atomic_path\nwith atomic_path(sys.argv[1]) as new:\n"
    script += "    print(new, flush=True); sys.stdin.read()"

    def start(name):
        arguments = [sys.executable, "-c", script, tmp_path / name]
        return subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    with start("live.csv") as live, start("killed.csv") as killed:
        kept, left = (Path(each.stdout.readline().strip()) for each in (live, killed))
        killed.kill()
        killed.wait()
        elsewhere, old = tmp_path / ".ddsdr-0123abcd-7-0123456789ab.csv", tmp_path / ".ddsdr-0123456789ab.npy"
        for path in (elsewhere, old, tmp_path / ".ddsdr-notes"):
            path.touch()
        for path in (old, tmp_path / ".ddsdr-notes"):
            os.utime(path, (1e9, 1e9))
        assert left.exists()
        with atomic_path(tmp_path / "rows.csv"):
            assert kept.exists() and not left.exists()
    assert set(contents(tmp_path)) == {"live.csv", "rows.csv", elsewhere.name, ".ddsdr-notes"}


@pytest.mark.parametrize(
    ("command", "unbuffered"),
    [
        (("estimate", CAPTURES / "aligned", "--pilot", PILOT, "--aligned"), "1"),
        (("info", PILOT, "--json"), ""),
    ],
)
def test_standard_output_that_is_cut_off_is_an_error(tmp_path, command, unbuffered):
    script = "import resource, sys; from ddsdr.cli import main; "
    script += "resource.setrlimit(resource.RLIMIT_FSIZE, (300, 300)); sys.exit(main())"
    with open(tmp_path / "out", "w") as output:
        done = subprocess.run(
            [sys.executable, "-B", "-c", script, *command],
            stdout=output,
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
        )
    assert (done.returncode, done.stderr) == (2, "ddsdr: error: standard output: File too large\n")
