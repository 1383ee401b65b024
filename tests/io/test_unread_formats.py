"""BLUE, VITA 49 and packet captures are named, and never read as raw samples."""

import io
import struct
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import ddsdr
from ddsdr import InputError, open_recording

WORDS = np.rint(np.random.default_rng(6).normal(0, 900, (3600, 2))).astype("<i2")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def blue():
    header = b"BLUEEEEIEEEI" + struct.pack("<5i2di2s", 0, 0, 0, 0, 0, 512, WORDS.nbytes, 1000, b"CI")
    return (header.ljust(256, b"\0") + struct.pack("<2di", 0, 1e-6, 1)).ljust(512, b"\0") + WORDS.tobytes()


def vita(order):
    """A context packet, then data packets with a stream's number and time stamps. Their count wraps."""
    packets = [struct.pack(f"{order}5I", 0x4000_0005, 7, 1 << 21, 0x3D0, 0x9000_0000)]
    for number, part in enumerate(np.split(WORDS, 10), 14):
        first_word = 0x1060_0000 | (number % 16) << 16 | 5 + len(part)
        packets.append(
            struct.pack(f"{order}3IQ", first_word, 7, 1_700_000_000, number * 10**8) + part.tobytes()
        )
    return b"".join(packets)


FILES = {
    "BLUE": (blue(), "Midas BLUE file.*sigmf_convert"),
    "VITA 49": (vita(">"), "VITA 49 packets.*vita49_to_sigmf"),
    "VITA 49, little-endian": (vita("<"), "VITA 49 packets"),
    "VITA 49.1": (b"VRLP\0\0\x0e\x4a" + vita(">") + b"VEND", "VITA 49 packets"),
    "pcap": (struct.pack("<IHH4I", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1) + vita(">"), "network packets.*UDP"),
}


@pytest.mark.parametrize("kind", FILES)
@pytest.mark.parametrize("name", ["a.bin", "-"])
def test_each_is_named_with_a_way_to_convert_it(kind, name, monkeypatch):
    content, message = FILES[kind]
    Path("a.bin").write_bytes(content)
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BytesIO(content), isatty=lambda: False))
    with pytest.raises(InputError, match=message):
        open_recording(name, datatype="ci16", sample_rate=1e6).read()


def test_blue_can_be_read_past_its_header_or_converted_as_the_message_says():
    Path("a.tmp").write_bytes(blue())
    samples = (WORDS @ [1, 1j] / 2**15).astype(np.complex64)
    assert np.array_equal(
        open_recording("a.tmp", datatype="ci16", sample_rate=1, header_bytes=512).read(), samples
    )
    converter = pytest.importorskip("sigmf.convert.blue")
    converter.blue_to_sigmf("a.tmp", "converted")
    recording = open_recording("converted")
    assert recording.sample_rate == pytest.approx(1e6) and np.array_equal(recording.read(), samples)


@pytest.mark.parametrize("dtype", ["u1", "i1", "<i2", ">i2", "<i4", ">i4", "<f4"])
def test_raw_samples_are_not_taken_for_packets(dtype):
    rng = np.random.default_rng(2)
    code = np.tile(ddsdr.m_sequence(5, 1e6).samples(4e6), 1000).view(float)
    signals = [np.zeros(2**18), np.full(2**18, 17), np.arange(2**18), 100 * code]
    for signal in signals + [
        rng.normal(0, level, 2**18) + offset for level in (0.5, 2, 30) for offset in (0, 8)
    ]:
        signal.astype(np.int64).astype(dtype).tofile("a.bin")
        assert open_recording("a.bin", datatype="ri8", sample_rate=1).format == "raw"
