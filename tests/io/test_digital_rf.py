"""Digital RF, laid out as version 2.6 of its own library writes it."""

from pathlib import Path

import numpy as np
import pytest

import ddsdr
from ddsdr import InputError, open_recording

h5py = pytest.importorskip("h5py")
pytestmark = pytest.mark.filterwarnings("error::ddsdr.DdsdrWarning")

START = 1_700_000_000 * 4_000_000
WORDS = np.rint(np.random.default_rng(6).normal(0, 900, (3000, 2, 2))).astype("<i2")
SAMPLES = (WORDS @ [1, 1j] / 2**15).astype(np.complex64)
PAIR = [("r", "<i2"), ("i", "<i2")]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_file(name, samples, index, channel="top/ch0", continuous=False):
    """`index` has the sample since START and the row of each unbroken block."""
    path = Path(channel, "2023-11-14T22-00-00", f"{name}.h5")
    path.parent.mkdir(parents=True, exist_ok=True)
    h5py.File(Path(channel, "drf_properties.h5"), "w").close()
    with h5py.File(path, "w") as file:
        file["rf_data"] = samples.view(PAIR)[..., 0] if samples.dtype.kind == "i" else samples
        file["rf_data_index"] = np.array([(START + sample, row) for sample, row in index], np.uint64)
        file["rf_data"].attrs.update(
            sample_rate_numerator=np.uint64(12_000_000),
            sample_rate_denominator=np.uint64(3),
            is_continuous=np.int32(continuous),
        )
    return path


def lost_samples(recording):
    return {sample: round(gap.seconds * 4e6) for sample, gap in recording.boundaries.items() if gap.seconds}


def test_one_file_with_a_gap_gives_the_true_delay():
    pilot = ddsdr.m_sequence(6, chip_rate=1e6)
    link = ddsdr.simulate(pilot, delay=7.31e-6, snr_db=20, periods=80, sample_rate=4e6).astype("<c8")
    path = write_file("rf@1700000000.000", np.delete(link, np.s_[9000:9077])[:, None], [(0, 0), (9077, 9000)])
    for name in (path, f"{path}:rf_data"):
        rows = ddsdr.track(name, pilot).rows
        assert rows["locked"].sum() > 70 and np.nanmax(np.abs(rows["delay_s"] - 7.31e-6)) < 2e-8


@pytest.mark.parametrize(
    "name", ["top", "top/ch0", "top/ch0/drf_properties.h5", "top/ch0/2023-11-14T22-00-00"]
)
def test_a_channel_is_all_its_files_with_the_gaps_between_them(name):
    write_file("rf@1700000000.000", WORDS[:1000], [(0, 0), (477, 400)])
    write_file("rf@1700000000.001", WORDS[1000:1001], [(1077, 0)])
    write_file("rf@1700000000.003", WORDS[1001:], [(12_000, 0)])
    write_file("tmp.rf@1700000000.004", WORDS, [(16_000, 0)])
    recording = open_recording(name, channel=1)
    assert (recording.format, recording.sample_rate, recording.channels) == ("Digital RF", 4e6, 2)
    assert lost_samples(recording) == {400: 77, 1001: 12_000 - 1078}
    assert np.array_equal(recording.read(), SAMPLES[:, 1])


@pytest.mark.parametrize(("samples", "filler"), [(WORDS, -32768), (SAMPLES, complex(np.nan, np.nan))])
def test_the_filler_of_a_continuous_channel_is_no_signal(samples, filler):
    padded = samples.copy()
    for missing in (np.s_[:123], np.s_[500:600], np.s_[1400:1777], np.s_[2900:]):
        padded[missing] = filler
    write_file("rf@1700000000.000", padded[:1500], [(0, 0)], continuous=True)
    write_file("rf@1700000000.001", padded[1500:], [(1500, 0)], continuous=True)
    recording, expected = open_recording("top"), SAMPLES[:, 0].copy()
    expected[500:600] = np.nan
    assert lost_samples(recording) == {1400 - 123: 377}
    assert np.array_equal(recording.read(), np.r_[expected[123:1400], expected[1777:2900]], equal_nan=True)


def test_the_carrier_and_its_changes_come_from_the_metadata():
    write_file("rf@1700000000.000", WORDS, [(0, 0)])
    folder = Path("top/ch0/metadata/2023-11-14T22-00-00")
    folder.mkdir(parents=True)
    with h5py.File(folder / "metadata@1700000000.h5", "w") as file:
        file[f"{START}/center_frequencies"] = [915e6, 915e6]
        file[f"{START + 1234}/center_frequencies"] = [868e6, 868e6]
    found = [(chunk.offset, chunk.carrier) for chunk in open_recording("top").chunks()]
    assert found == [(0, 915e6), (1234, 868e6)]


def test_several_channels_and_a_bad_index_are_refused():
    write_file("rf@1700000000.000", WORDS, [(0, 0), (5000, 4000)])
    write_file("rf@1700000000.000", WORDS, [(0, 0)], channel="top/ch1")
    with pytest.raises(InputError, match=r"2 Digital RF channels; name one, such as top.ch0"):
        open_recording("top")
    with pytest.raises(InputError, match=r"damaged.*rf_data_index does not fit"):
        open_recording("top/ch0")
