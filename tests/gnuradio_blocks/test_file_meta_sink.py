"""Files that GNU Radio's own File Meta Sink wrote."""

import os

import numpy as np
import pytest
from flowgraphs import blocks, gr, pmt, rx_time, source_of, wait

from ddsdr import DdsdrWarning, InputError, open_recording

pytestmark = pytest.mark.filterwarnings("error::ddsdr.DdsdrWarning")

SAMPLES = np.random.default_rng(1).normal(0, 0.1, 8000).astype(np.float32).view(np.complex64)


def record(path, tags, detached, source=None, kind=(8, blocks.GR_FILE_FLOAT), relative_rate=1):
    top, size = gr.top_block(), kind[0]
    sink = blocks.file_meta_sink(
        size, str(path), 1e6, relative_rate, kind[1], True, 1000, pmt.make_dict(), detached
    )
    top.connect(source or source_of(SAMPLES, tags), sink)
    top.start()
    wait(top)
    sink.close()
    return path


@pytest.mark.parametrize("detached", [False, True])
def test_samples_gaps_and_retunes(tmp_path, detached):
    tags = [
        (0, "rx_time", rx_time(1_700_000_000, 0.2500001)),
        (0, "rx_freq", 915e6),
        (1300, "burst", pmt.init_f32vector(2, [1, 2])),  # the sink's own times lag after this
        (2400, "rx_time", rx_time(1_700_000_000, 0.2524001)),
        (2500, "rx_time", rx_time(1_700_000_000, 0.2532771)),
        (3000, "rx_freq", 916e6),
    ]
    recording = open_recording(record(tmp_path / "a.dat", tags, detached))
    assert (recording.sample_rate, recording.carrier) == (1e6, 915e6)
    assert np.array_equal(recording.read(), SAMPLES)
    found = [(each.offset, each.gap, each.carrier) for each in recording.chunks() if each.gap is not None]
    assert found == [(2500, pytest.approx(777e-6), 915e6), (3000, 0.0, 916e6)]


@pytest.mark.parametrize("detached", [False, True])
def test_shorts_in_a_file_that_was_never_closed(tmp_path, detached):
    words = np.rint(SAMPLES.view(np.float32) * 2**15).astype("<i2")
    source = blocks.vector_source_s(words[:6000].tolist(), False, 2)
    path = record(tmp_path / "a.dat", [], detached, source, (4, blocks.GR_FILE_SHORT))
    with path.open("ab") as file:  # after the last header, which says that no bytes follow
        file.write(words[6000:].tobytes())
    assert np.abs(open_recording(path).read() - SAMPLES).max() < 2**-15


def test_a_file_that_is_cut_short_or_changes_its_rate(tmp_path):
    os.truncate(path := record(tmp_path / "a.dat", [], False), 150 + 8000 + 150 + 800)
    with pytest.warns(DdsdrWarning, match="cut short"):
        assert np.array_equal(open_recording(path).read(), SAMPLES[:1100])
    with pytest.raises(InputError, match="changes its sample rate"):
        open_recording(record(path, [(1500, "rx_rate", 2e6)], False))


@pytest.mark.parametrize("relative_rate", [0.25, 1 / 3, 1 / 625, 0.1234567, 2.5])
@pytest.mark.parametrize("length", [3500, 4000])
@pytest.mark.parametrize("tags", [[], [(0, "rx_time", rx_time(1_700_000_000, 0.25)), (0, "rx_freq", 915e6)]])
def test_a_relative_rate_makes_no_gaps(tmp_path, relative_rate, length, tags):
    source = source_of(SAMPLES[:length], tags)
    path = record(tmp_path / "a.dat", [], False, source, relative_rate=relative_rate)
    with pytest.warns(DdsdrWarning, match=f"read at 1000000 S/s, .* relative rate of {relative_rate:.6g};"):
        recording = open_recording(path)
    assert not recording.boundaries and np.array_equal(recording.read(), SAMPLES[:length])


def test_a_relative_rate_shows_after_one_full_segment(tmp_path):
    path = record(tmp_path / "a.dat", [], True, source_of(SAMPLES[:1500]), relative_rate=0.1)
    with pytest.warns(DdsdrWarning, match="its times count 100000 S/s"):
        assert not open_recording(path).boundaries


@pytest.mark.parametrize(("tag", "given"), [([(0, "rx_rate", 1e6)], None), ([], 250e3)])
def test_a_true_gap_stands_beside_a_relative_rate(tmp_path, tag, given):
    tags = [*tag, (0, "rx_time", rx_time(50, 0.0)), (3300, "rx_time", rx_time(50, (3300 + 77) / 250e3))]
    recording = open_recording(record(tmp_path / "a.dat", tags, False, relative_rate=0.25), sample_rate=given)
    assert recording.sample_rate == 250e3
    assert {sample: round(gap.seconds * 250e3) for sample, gap in recording.boundaries.items()} == {3300: 77}


@pytest.mark.parametrize(("starts", "length"), [(range(0, 4000, 500), 4000), ((0, 800), 1200)])
def test_bursts_at_even_times_are_not_taken_for_a_relative_rate(tmp_path, starts, length):
    tags = [(start, "rx_time", rx_time(50, 4 * start / 1e6)) for start in starts]
    recording = open_recording(record(tmp_path / "a.dat", [], False, source_of(SAMPLES[:length], tags)))
    assert list(recording.boundaries) == list(starts[1:])


def test_a_clock_that_is_a_little_off_is_not_taken_for_a_relative_rate(tmp_path):
    tags = [(start, "rx_time", rx_time(50, start * 1.00002e-6)) for start in range(0, 4000, 700)]
    assert not open_recording(record(tmp_path / "a.dat", tags, False)).boundaries
