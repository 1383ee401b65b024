"""`profile --arrays` as a MAT-file."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import ddsdr
from ddsdr.io.results import mat

PROFILE = ("profile", "capture", "--pilot", "pilot", "--quiet")


@pytest.fixture
def room(cli):
    pilot = ddsdr.m_sequence(6, 1e6)
    ddsdr.write_pilot("pilot", pilot)
    samples = ddsdr.simulate(
        pilot, delay=3.27e-6, echoes=[(5.1e-6, 0, -6)], snr_db=20, periods=70, sample_rate=4e6
    )
    ddsdr.write_recording("capture", samples, 4e6)
    return cli


def test_a_mat_file_holds_what_the_archive_does_and_may_be_replaced(room):
    assert room(*PROFILE, "--arrays", "room.mat").status == 0
    assert "interval_power_db" not in loadmat("room.mat")
    for name in ("room.mat", "room.npz"):
        assert room(*PROFILE, "--interval", "2ms", "--arrays", name).status == 0
    stored = {name: values for name, values in loadmat("room.mat").items() if not name.startswith("__")}
    with np.load("room.npz") as archive:
        assert stored.keys() == set(archive) >= {"response", "interval_power_db"}
        for name, values in archive.items():
            np.testing.assert_allclose(stored[name], values.reshape(len(values), -1), rtol=1e-5)
    assert all(re.fullmatch(r"[A-Za-z]\w{0,62}", name) for name in stored)
    assert stored["delay_s"][stored["power_db"].argmax(), 0] == pytest.approx(3.27e-6, abs=0.1e-6)


def test_somebody_s_mat_file_is_kept(room):
    savemat("theirs.mat", {"delay_s": np.arange(3.0), "notes": "a long text " * 500})
    before = Path("theirs.mat").read_bytes()
    done = room(*PROFILE, "--arrays", "theirs.mat")
    assert done.status == 2 and "did not write" in done.err and Path("theirs.mat").read_bytes() == before


def test_an_array_too_large_for_the_format_leaves_no_file(room, monkeypatch):
    monkeypatch.setattr(mat, "_MOST_BYTES", 1000)
    before = set(Path().iterdir())
    done = room(*PROFILE, "--arrays", "room.mat")
    assert done.status == 2 and "write a .npz file" in done.err and set(Path().iterdir()) == before


def test_names_are_made_safe_for_matlab():
    assert [mat.variable_name(name) for name in ("power_db", "2-way µs")] == ["power_db", "x2_way__s"]
