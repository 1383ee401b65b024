"""WAV files of many chunks, and a KiwiSDR's stamps among them."""

import struct
import sys
from pathlib import Path

import numpy as np
import pytest

import ddsdr
from ddsdr import open_recording
from ddsdr.io.samples.stamps import StampClock

pytestmark = pytest.mark.filterwarnings("error::ddsdr.DdsdrWarning")

TRUE_RATE = 66_666_600 / 5555 * (1 + 3.7e-6)  # a KiwiSDR's converter and decimation, and a crystal's error
WEEK = 604_800


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def noise(count):
    return np.rint(np.random.default_rng(3).normal(0, 900, (count, 2))).astype("<i2")


def samples_of(words):
    return (words @ [1, 1j] / 2**15).astype(np.complex64)


def write_wav(body, name="a.wav"):
    header = struct.pack("<4sI8sIHHIIHH", b"RIFF", 28 + len(body), b"WAVEfmt ", 16, 1, 2, 12001, 48004, 4, 16)
    Path(name).write_bytes(header + body)
    return name


def write_kiwi(words, seconds, name="a.wav", fix_age=0):
    """As kiwirecorder.py does: a `kiwi` chunk before each block of samples."""
    blocks = words.reshape(len(seconds), -1)
    table = np.zeros(len(seconds), f"S4,<u4,u1,u1,<u4,<u4,S4,<u4,({blocks.shape[1]},)<i2")
    whole, nanoseconds = np.divmod(np.rint(np.asarray(seconds) * 1e9).astype(np.int64), 10**9)
    columns = (b"kiwi", 10, fix_age, 0, whole % WEEK, nanoseconds, b"data", blocks[0].nbytes, blocks)
    for field, column in zip(table.dtype.names, columns, strict=True):
        table[field] = column
    return write_wav(table.tobytes(), name)


def times(count, start=3000.0, block=512):
    return start + np.arange(count) * block / TRUE_RATE


def lost_samples(recording):
    return {sample: round(gap.seconds * TRUE_RATE) for sample, gap in recording.boundaries.items()}


def test_the_stamps_give_the_rate_through_gaps_new_fixes_and_wild_stamps():
    seconds = times(400) + np.random.default_rng(1).normal(0, 5e-8, 8).repeat(50)
    seconds[:2] = 0, 1234.5  # left over from the last listener
    seconds[130:] += 1024 / TRUE_RATE
    seconds[[200, 399]] += 0.3, 6e-5
    recording = open_recording(write_kiwi(noise(400 * 512), seconds))
    assert recording.sample_rate == pytest.approx(TRUE_RATE, rel=2e-8)
    assert lost_samples(recording) == {130 * 512: 1024}


def test_without_a_fix_the_header_s_rate_stands():
    assert open_recording(write_kiwi(noise(5120), times(10), fix_age=255)).sample_rate == 12001


def test_the_end_of_the_gps_week_is_no_gap():
    assert not open_recording(write_kiwi(noise(51200), times(100, start=WEEK - 2.0))).boundaries


def test_a_rate_given_by_hand_makes_no_gaps():
    with pytest.warns(ddsdr.DdsdrWarning, match="is marked as 12001.2"):
        assert not open_recording(write_kiwi(noise(512_000), times(1000)), sample_rate=12000).boundaries


def test_a_still_beacon_does_not_drift():
    pilot = ddsdr.m_sequence(6, chip_rate=3150.0)
    instants = np.arange(60 * 512) / TRUE_RATE - 4.321e-3
    heard = np.exp(2j * np.pi * np.outer(instants, pilot.frequencies)) @ pilot.coefficients
    words = np.rint(8000 * np.c_[heard.real, heard.imag] + noise(len(heard)) / 9).astype("<i2")
    name = write_kiwi(words, times(60), "20240501T120000Z_9996000_roof_iq.wav")
    assert open_recording(name).carrier == 9.996e6
    # By the header's rate it would drift by 19 ppm.
    assert abs(ddsdr.track(name, pilot).summary["drift_ppm"]) < 0.1


def test_files_of_one_session_join_with_a_gap_where_one_is_missing():
    words, seconds = noise(90 * 512).reshape(3, -1, 2), times(120).reshape(4, -1)[[0, 1, 3]]
    seconds[1] += np.linspace(0, 1e-7, 30)
    recording = open_recording(list(map(write_kiwi, words, seconds, ["a.wav", "b.wav", "c.wav"])))
    assert recording.sample_rate == pytest.approx(TRUE_RATE, rel=1e-7)
    assert lost_samples(recording) == {60 * 512: 30 * 512}


def test_the_work_of_opening_does_not_grow_with_the_chunks():
    def calls(count):
        name, made = write_kiwi(noise(4 * count), times(count, block=4)), []
        sys.setprofile(lambda *_: made.append(None))
        try:
            recording = open_recording(name)
        finally:
            sys.setprofile(None)
        return len(made), recording

    (few, _), (many, recording) = calls(1000), calls(51_000)
    assert many - few < 50_000
    (chunk,) = recording.chunks()
    assert np.array_equal(chunk.samples, samples_of(noise(4 * 51_000)))


@pytest.mark.parametrize("seed", range(4))
def test_chunks_in_runs_of_any_size_among_notes(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(0, 9, 30).repeat(rng.integers(1, 60, 30)) + 1
    words, body = noise(sizes.sum()), b""
    for part in np.split(words, sizes.cumsum()[:-1]):
        body += b"data" + struct.pack("<I", part.nbytes) + part.tobytes()
        body += b"note\3\0\0\0abc\0" * (len(part) % 3)
    assert np.array_equal(open_recording(write_wav(body)).read(), samples_of(words))
    assert np.array_equal(open_recording("a.wav", start=333 / 12001).read(), samples_of(words)[333:])


@pytest.mark.parametrize("seed", range(6))
def test_passing_over_steady_stamps_changes_no_verdict(seed):
    rng = np.random.default_rng(seed)
    samples = np.arange(3000) * 1000
    late = (
        np.cumsum((rng.random(3000) < 0.004) * rng.choice([-40, 1, 2, 3, 777], 3000)) + seed * 1e-6 * samples
    )
    stamps = list(
        zip(samples.tolist(), np.rint((samples + late) * 1e3 + 123).astype(int).tolist(), strict=True)
    )
    one_by_one = StampClock(1e6)
    expected = [one_by_one.gap_before(*stamp) for stamp in stamps]
    found = StampClock(1e6).gaps(stamps)
    assert any(expected) and [gap and gap.seconds for gap in found] == pytest.approx(
        [gap and gap.seconds for gap in expected]
    )
