"""A recording that its recorder split into several files."""

import json
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from scipy.io import wavfile

import ddsdr
from ddsdr import DdsdrWarning, InputError, open_recording

pytestmark = pytest.mark.filterwarnings("error::ddsdr.DdsdrWarning")

WORDS = np.rint(np.random.default_rng(6).normal(0, 900, (6000, 2))).astype("<i2")
SAMPLES = (WORDS @ [1, 1j] / 2**15).astype(np.complex64)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_sigmf(name, words, capture=(), **fields):
    words.tofile(f"{name}.sigmf-data")
    fields = {"datatype": "ci16_le", "sample_rate": 1000} | fields
    metadata = {
        "global": {f"core:{key}": value for key, value in fields.items()},
        "captures": [dict(capture)],
    }
    Path(f"{name}.sigmf-meta").write_text(json.dumps(metadata))
    return name


def write_auxi_wav(name, words, second):
    auxi = struct.pack("<16H9I96x", 2024, 5, 3, 1, 12, 0, *divmod(round(second * 1e3), 1000), *[0] * 17)
    body = b"WAVEfmt " + struct.pack("<IHHIIHH", 16, 1, 2, 1000, 4000, 4, 16)
    body += b"auxi" + struct.pack("<I", len(auxi)) + auxi + b"data" + struct.pack("<I", words.nbytes)
    Path(name).write_bytes(b"RIFF" + struct.pack("<I", len(body) + words.nbytes) + body + words.tobytes())
    return name


def write_sdriq(name, words, second):
    header = struct.pack("<IQQII", 1000, 10**9, round(1e3 * (1_714_564_800 + second)), 16, 0)
    Path(name).write_bytes(header + struct.pack("<I", zlib.crc32(header)) + words.tobytes())
    return name


def gaps(recording):
    return {sample: gap.seconds for sample, gap in recording.boundaries.items()}


WRITERS = {
    "raw": lambda name, words: words.tofile(f"{name}.cs16"),
    "wav": lambda name, words: wavfile.write(f"{name}.wav", 1000, words),
    "npy": lambda name, words: np.save(name, words),
    "sigmf": write_sigmf,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_twelve_parts_as_a_wildcard_gives_them(kind):
    for number, part in enumerate(np.array_split(WORDS[:5995], 12), 1):
        WRITERS[kind](f"take{number}", part)
    files = sorted(Path().iterdir())
    recording = open_recording(files, sample_rate=1000, start=0.45)
    assert not recording.boundaries and set(recording.paths) == set(files)
    assert np.array_equal(np.concatenate([each.samples for each in recording.chunks(777)]), SAMPLES[450:5995])


@pytest.mark.parametrize(
    ("names", "given"),
    [
        (["b.cs16", "c.cs16", "a.cs16"], list),
        (["take.cs16", "take-1.cs16", "take-2.cs16"], sorted),
        (["take09.cs16", "take0a.cs16", "take0b.cs16"], sorted),
    ],
)
def test_the_order_of_the_parts(names, given):
    for name, part in zip(names, np.split(WORDS, 3), strict=True):
        part.tofile(name)
    assert np.array_equal(open_recording(given(names), sample_rate=1).read(), SAMPLES)


def test_a_missing_number_is_told():
    for number in (1, 2, 4):
        WORDS.tofile(f"take{number}.cs16")
    with pytest.warns(DdsdrWarning, match="take4.cs16 is joined on after take2.cs16"):
        open_recording(sorted(Path().iterdir()), sample_rate=1)


def test_sigmf_s_offsets_and_carriers_declare_what_lies_between():
    first, second, third = np.split(WORDS, 3)
    names = [
        write_sigmf("a", first, {"core:frequency": 1e9}),
        write_sigmf("b", second, {"core:sample_start": 2077}, offset=2077),
        write_sigmf("c", third, {"core:sample_start": 4077, "core:frequency": 2e9}, offset=4077),
    ]
    breaks = [(each.offset, each.gap, each.carrier) for each in open_recording(names).chunks()]
    assert breaks == [(0, None, 1e9), (2000, 0.077, 1e9), (4000, 0.0, 2e9)]


@pytest.mark.parametrize("write", [write_auxi_wav, write_sdriq])
def test_a_computer_s_start_times_show_a_missing_file_and_not_its_latency(write):
    recording = open_recording(list(map(write, "abc", np.split(WORDS, 3), [0.013, 2.27, 6.05])))
    assert gaps(recording) == {4000: pytest.approx(2, abs=0.3)} and np.array_equal(recording.read(), SAMPLES)


def test_a_silent_part_is_read_as_the_others_are():
    for name, part in (("a.wav", 0 * WORDS), ("b.wav", WORDS[:, [0, 0]])):
        wavfile.write(name, 1000, part)
    assert np.array_equal(open_recording(["a.wav", "b.wav"]).read(), np.r_[0 * SAMPLES, SAMPLES.real])


def test_each_raw_part_has_the_header_and_each_hash_is_checked():
    for name, part in zip("ab", np.split(WORDS, 2), strict=True):
        Path(f"{name}.bin").write_bytes(b"head!" + part.tobytes())
        ddsdr.write_recording(name, SAMPLES, 1e3)
    raw = open_recording(["a.bin", "b.bin"], datatype="ci16", sample_rate=1, header_bytes=5)
    assert np.array_equal(raw.read(), SAMPLES) and open_recording(["a", "b"], verify_hash=True).hash_verified
    SAMPLES[::-1].tofile("b.sigmf-data")
    with pytest.raises(InputError, match=r"b\.sigmf-data does not match"):
        open_recording(["a", "b"], verify_hash=True)


def test_files_that_cannot_be_parts_of_one_recording():
    wavfile.write("a.wav", 1000, WORDS)
    wavfile.write("b.wav", 2000, WORDS)
    WORDS.tofile("a.cs16")
    Path("torn.cs16").write_bytes(WORDS.tobytes()[:-2])
    for names, message in (
        (["a.wav", "b.wav"], "1000 S/s.*2000 S/s.*are not parts"),
        (["a.wav", "a.cs16"], "WAV.*raw.*are not parts"),
        (["torn.cs16", "a.cs16"], "middle of a sample.*cat FILES"),
        ([], "give a file's name"),
    ):
        with pytest.raises(InputError, match=message):
            open_recording(names, need_rate=False)


def test_every_command_measures_the_parts_as_it_does_the_whole(cli):
    pilot = ddsdr.m_sequence(6, chip_rate=1e6)
    ddsdr.write_pilot("pilot", pilot)
    link = ddsdr.simulate(pilot, delay=7.31e-6, snr_db=20, periods=60, sample_rate=4e6).astype("<c8")
    link.tofile("whole.cf32")
    parts = ["part1.cf32", "part2.cf32", "part3.cf32"]
    for name, part in zip(parts, np.split(link, [101, 9000]), strict=True):
        part.tofile(name)
    flags = ("--pilot", "pilot", "--sample-rate", "4M")
    for command in ("acquire", "estimate", "profile", "calibrate"):
        whole, joined = cli(command, "whole.cf32", *flags), cli(command, *parts, "--join", *flags)
        assert joined.status == 0 and len(joined.out.split()) == len(whole.out.split())
    assert json.loads(joined.out)["delay_s"] == pytest.approx(7.31e-6, abs=2e-9)
    assert json.loads(cli("info", *parts, "--join", "--json").out)["samples"] == len(link)
    assert "add --join" in cli("info", *parts).err
    assert "is an input" in cli("estimate", *parts, "--join", *flags, "--summary", parts[2]).err
