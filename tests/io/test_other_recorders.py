"""Every sample of other recorders' files is read, or the user is told."""

import json
import os
import struct
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import ddsdr
from ddsdr import DdsdrWarning, InputError, open_recording
from ddsdr.io.pilots.filter_tables import read_filter

pytestmark = pytest.mark.filterwarnings("error::ddsdr.DdsdrWarning")

WORDS = np.rint(np.random.default_rng(6).normal(0, 900, (4096, 2))).astype("<i2")
SAMPLES = (WORDS @ [1, 1j] / 2**15).astype(np.complex64)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(content, name="a.wav"):
    Path(name).write_bytes(content)
    return name


def chunk(name, body, size=None):
    return name + struct.pack("<I", len(body) if size is None else size) + body


def wav(*chunks):
    layout = chunk(b"fmt ", struct.pack("<HHIIHH", 1, 2, 12000, 48000, 4, 16))
    return chunk(b"RIFF", b"WAVE" + layout + b"".join(chunks))


def kiwi(lost_before=8):
    """Stamps as a KiwiSDR's: the first is empty, and its true rate is not the whole number in the header."""
    for number, part in enumerate(WORDS.reshape(8, -1)):
        time = round(1e9 * (3000 + 512 * (number + (number >= lost_before)) / 12001.1)) * (number > 0)
        yield chunk(b"kiwi", struct.pack("<BBII", 3, 0, *divmod(time, 10**9)))
        yield chunk(b"data", part.tobytes())


def test_a_wav_in_many_chunks():
    recording = open_recording(saved(wav(*kiwi())))
    assert np.array_equal(recording.read(), SAMPLES) and not recording.boundaries
    assert np.array_equal(open_recording("a.wav", start=0.1).read(), SAMPLES[1200:])


def test_a_kiwi_s_stamps_show_a_lost_block():
    boundaries = open_recording(saved(wav(*kiwi(lost_before=5)))).boundaries
    assert list(boundaries) == [2560] and round(boundaries[2560].seconds * 12000) == 512


@pytest.mark.parametrize("size", [0x7FFFF000, 0x7FFFFFFF, 0x80000000, 2**20])
def test_a_wav_past_the_size_left_in_a_pipe_or_wrapped(size):
    length = 2**32 + size if size == 2**20 else 3 * 2**30
    os.truncate(saved(wav(chunk(b"data", WORDS.tobytes(), size))), 44 + length)
    assert open_recording("a.wav").length == length // 4


@pytest.mark.parametrize(
    ("content", "count", "warning"),
    [
        (wav(chunk(b"data", WORDS.tobytes(), 4000)), 4096, "12,384 bytes past the size"),
        (wav(*kiwi())[:-400], 3996, "cut short"),
        (wav(*kiwi()) + bytes(500), 4096, "last 500 bytes .* not read"),
        (wav(chunk(b"data", WORDS.tobytes())) * 2, 4096, "a second WAV file"),
    ],
    ids=["stale size", "cut off", "zeros after chunks", "two files"],
)
def test_no_tail_of_a_wav_goes_unmentioned(content, count, warning):
    with pytest.warns(DdsdrWarning, match=warning):
        assert np.array_equal(open_recording(saved(content)).read(), SAMPLES[:count])


@pytest.mark.parametrize(
    "tail", [chunk(b"LIST", b"INFO" + bytes(300)), b"ID3\3" + bytes(99), b"TAG" + bytes(125)]
)
def test_notes_after_the_samples_are_not_samples(tail):
    assert np.array_equal(open_recording(saved(wav(chunk(b"data", WORDS.tobytes())) + tail)).read(), SAMPLES)


@pytest.mark.parametrize(
    "auxi",
    [
        struct.pack("<16H9I96x", *range(16), 162_550_000, 66_000_000, *[0] * 7),
        '<?xml version="1.0"?><SDR-XML-Root><Definition RadioCenterFreq="162550000"/>'.encode("utf-16-le"),
    ],
    ids=["binary", "XML"],
)
def test_the_carrier_in_an_auxi_chunk(auxi):
    parts = [chunk(b"auxi", auxi), chunk(b"data", WORDS.tobytes())]
    assert (
        open_recording(saved(wav(*parts))).carrier
        == open_recording(saved(wav(*parts[::-1]))).carrier
        == 162.55e6
    )


def test_an_npy_file_that_was_appended_to():
    with open("a.npy", "wb") as file:
        np.save(file, SAMPLES)
        np.save(file, SAMPLES)
    with pytest.warns(DdsdrWarning, match="past its array"):
        assert open_recording("a.npy", sample_rate=1).length == 4096


def test_raw_channels_behind_a_header_serve_as_a_reference(cli, transmittable):
    link = {"snr_db": 25, "periods": 60, "sample_rate": 20e6}
    both = [
        ddsdr.simulate(transmittable, delay=delay, seed=n, **link)
        for n, delay in enumerate((3.217e-6, 1.1e-6))
    ]
    saved(b"RIFF0000WAVE" + bytes(39) + np.column_stack(both).astype("<c8").tobytes(), "two.cf32")
    ddsdr.write_pilot("pilot", transmittable)
    flags = "--pilot pilot --sample-rate 20M --header-bytes 51 --num-channels 2 --reference-channel 1 --json"
    found = json.loads(cli("acquire", "two.cf32", *flags.split()).out)
    assert found["paths"][0]["delay_s"] == pytest.approx(2.117e-6, abs=1e-9)


@pytest.mark.parametrize("layout", [{"num_channels": 2}, {"header_bytes": 8}])
def test_a_raw_layout_is_refused_where_the_file_has_its_own(layout):
    with pytest.raises(InputError, match="is for raw files"):
        open_recording(ddsdr.write_recording("a", SAMPLES, 1e6), **layout)


@pytest.mark.parametrize(("bits", "words"), [(16, WORDS), (24, WORDS.astype("<i4") * 256)])
def test_sdriq(bits, words):
    header = struct.pack("<IQQII", 2_048_000, 10_489_750_000, 1714564800000, bits, 0)
    content = header + struct.pack("<I", zlib.crc32(header)) + words.tobytes()
    recording = open_recording(saved(content, "a.sdriq"))
    assert (recording.sample_rate, recording.carrier) == (2.048e6, 10.48975e9)
    assert np.array_equal(recording.read(), SAMPLES)
    with pytest.raises(InputError, match="damaged"):
        open_recording(saved(b"\1" + content[1:], "a.sdriq"))


@pytest.mark.parametrize(
    ("name", "facts"),
    [
        ("HackRF-20240501_120000-433_920MHz-2MSps-1_750MHz.complex16s", ("ci8", 2e6, 433.92e6)),
        ("USRP-20240501_120000-2_4GHz-250KSps.complex32u", ("cu16_le", 250e3, 2.4e9)),
        ("g001_433.92M_250k.cs16", ("ci16_le", 250e3, 433.92e6)),
        ("door_1_868M_1000k.cu8", ("cu8", 1e6, 868e6)),
        ("door_2.4Msps_915MHz_b.cu8", ("cu8", 2.4e6, 915e6)),
        ("2MHz_wide_10Msps.cf32", ("cf32_le", 10e6, None)),
        ("test_2M.cu8", ("cu8", None, None)),
        ("chirp_100k.cf32", ("cf32_le", None, None)),
        ("fm_2_4Msps.cu8", ("cu8", None, None)),
        ("BBD_0001.C16", ("ci16_le", 500e3, 315e6)),
        ("BBD_0002.C8", ("ci8", None, None)),
    ],
)
def test_the_names_of_urh_rtl_433_and_portapack(name, facts):
    saved(b"center_frequency=315000000\r\nsample_rate=500000\r\n", "BBD_0001.TXT")
    recording = open_recording(saved(bytes(80), name), need_rate=False)
    assert (recording.datatype, recording.known_rate, recording.carrier) == facts


@pytest.mark.parametrize(
    ("variables", "name", "channel"),
    [
        ({"note": "a long note about the bench", "gain": 30.0, "rx": SAMPLES[:, None]}, "a.mat", 0),
        ({"t": np.arange(4096.0), "rx": SAMPLES.astype(complex)}, "a.mat", 0),
        ({"tx": SAMPLES[::-1], "rx": np.vstack([SAMPLES[::-1], SAMPLES])}, "a.mat:rx", 1),
        ({"run": {"fs": 1e3, "iq": WORDS}}, "a.mat:run.iq", 0),
    ],
)
@pytest.mark.parametrize("compressed", [False, True])
def test_matlab(variables, name, channel, compressed):
    scipy.io.savemat("a.mat", variables, do_compression=compressed)
    recording = open_recording(name, sample_rate=1e3, start=0.007, channel=channel)
    assert np.array_equal(np.concatenate([each.samples for each in recording.chunks(999)]), SAMPLES[7:])


def test_doubt_about_the_variable_is_an_error_that_lists_them():
    scipy.io.savemat("a.mat", {"tx": SAMPLES[:100], "rx": SAMPLES})
    for name in ("a.mat", "a.mat:y"):
        with pytest.raises(InputError, match=r"'rx' \(1×4096\), 'tx' \(1×100\), as in 'a.mat:rx'"):
            open_recording(name)
    for content in (Path("a.mat").read_bytes()[:300], b"# Created by Octave\n" * 9):
        with pytest.raises(InputError, match="damaged, or no binary MAT-file"):
            open_recording(saved(content, "b.mat"))


@pytest.mark.parametrize("name", ["testcomplex_4.2c_SOL2", "testcomplex_7.4_GLNX86", "testhdf5_7.4_GLNX86"])
def test_files_that_matlab_itself_wrote(name):
    path = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data" / f"{name}.mat"
    if not path.exists():
        pytest.skip("this SciPy comes without its test files")
    angles = np.arange(9) * np.pi / 4
    variable, expected = "testcomplex", np.exp(1j * angles)
    if "hdf5" in name:
        pytest.importorskip("h5py")
        variable, expected = "testdouble", angles
    assert np.allclose(open_recording(f"{path}:{variable}", sample_rate=1).read(), expected, atol=1e-6)


def test_matlab_7_3_and_plain_hdf5():
    h5py = pytest.importorskip("h5py")
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file["rx"] = SAMPLES.astype(complex).view([("real", "<f8"), ("imag", "<f8")])[None, :]
        file["note"] = np.full((5000, 1), 65, "u2")
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")
    with open("a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("run/iq", data=WORDS.astype(">i2"), compression="gzip")
        file["run/both"] = np.vstack([SAMPLES, SAMPLES[::-1]])
    for name in ("a.mat", "a.h5:/run/iq", "a.h5:run/both"):
        assert np.array_equal(open_recording(name, sample_rate=1e3, start=0.007).read(), SAMPLES[7:])
    os.truncate("a.h5", 3000)
    with pytest.raises(InputError, match="cut short"):
        open_recording("a.h5")


def test_hdf5_without_h5py_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match="pip install h5py"):
        open_recording(saved(b"\x89HDF\r\n\x1a\n" + bytes(99), "a.h5"))


@pytest.mark.parametrize("optional", [True, False])
def test_an_unknown_extension_that_is_not_optional(cli, optional):
    path = ddsdr.write_recording("a", SAMPLES, 1e6)
    metadata = json.loads(path.read_text())
    metadata["global"]["core:extensions"] = [{"name": "packed", "version": "1.0.0", "optional": optional}]
    path.write_text(json.dumps(metadata))
    assert ("needs the SigMF extension 'packed'" in cli("info", "a").err) != optional


@pytest.mark.parametrize(
    "header",
    [
        "Frequency,Gain,Phase\nMHz,dB,°",
        "frequency_mhz,gain_db,phase_deg\n\n[MHz],[dB],[deg]",
        "Freq Mag Phase\n(MHz) (dB) (degrees)",
        "Frequency,Gain,phase_deg,\n# MHz,dB,,",
    ],
)
def test_a_filter_table_with_a_row_of_units(header):
    rows = "\n-2,-20,0\n0,0,0\n2,-20,90\n".replace(",", "," if "," in header else " ")
    measured = read_filter(saved((header + rows).encode(), "h.csv"))
    assert np.allclose(measured.response(np.array([0, 2e6])), [1, 0.1j])


@pytest.mark.parametrize("header", ["frequency_hz,gain_db\nMHz,dB", "frequency,gain\nMHz,dBm"])
def test_a_row_of_units_that_does_not_fit(header):
    with pytest.raises(InputError, match=r"line 2: the unit .* does not suit"):
        read_filter(saved(f"{header}\n0,0\n2,-3".encode(), "h.csv"))
