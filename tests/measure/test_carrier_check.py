"""A capture's carrier is held against the pilot's."""

import struct
import warnings
from dataclasses import replace

import numpy as np
import pytest

import ddsdr

PILOT = ddsdr.m_sequence(6, chip_rate=1e6)
DOPPLER, LIGHT = 150.0, 299_792_458.0


@pytest.fixture(scope="module")
def link():
    return 0.3 * ddsdr.simulate(PILOT, delay=7.31e-6, doppler=DOPPLER, snr_db=30, periods=60, sample_rate=4e6)


def sdrangel_wav(path, link, tuned_to):
    words = np.rint(np.c_[link.real, link.imag] * 2**15).astype("<i2")
    auxi = struct.pack("<16H9I96x", *[0] * 16, int(tuned_to) % 2**32, 4_000_000, *[0] * 7)
    body = b"WAVEfmt " + struct.pack("<IHHIIHH", 16, 1, 2, 4_000_000, 16_000_000, 4, 16)
    body += b"auxi" + struct.pack("<I", len(auxi)) + auxi + b"data" + struct.pack("<I", words.nbytes)
    path.write_bytes(b"RIFF" + struct.pack("<I", len(body) + words.nbytes) + body + words.tobytes())
    return path


def carrier_used(capture, designed, **options):
    """As the speed over the Doppler shift shows it, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rows = ddsdr.track(capture, replace(PILOT, carrier=designed), **options).rows
    carrier = np.nanmedian(-LIGHT * rows["doppler_hz"] / rows["speed_mps"])
    return pytest.approx(carrier, rel=1e-6), " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(("tuned_to", "designed"), [(5.8e9, 5.8e9), (5.76e9, 5.8e9), (24.125e9, 24.125e9)])
def test_the_wrap_of_a_wav_s_carrier_is_undone(tmp_path, link, tuned_to, designed):
    carrier, warned = carrier_used(sdrangel_wav(tmp_path / "a.wav", link, tuned_to), designed)
    assert carrier == tuned_to and "wraps at 4.295 GHz" in warned


def test_an_open_recording_is_unwrapped_and_left_as_it_is(tmp_path, link):
    recording = ddsdr.open_recording(sdrangel_wav(tmp_path / "a.wav", link, 5.8e9))
    assert carrier_used(recording, 5.8e9)[0] == 5.8e9 and recording.carrier == 5.8e9 - 2**32


@pytest.mark.parametrize(("tuned_to", "designed"), [(144e6, 24.125e9), (739.5e6, 10.4895e9), (2.4e9, 915e6)])
def test_carriers_far_apart_are_told_and_the_capture_s_wins(tmp_path, link, tuned_to, designed):
    carrier, warned = carrier_used(sdrangel_wav(tmp_path / "a.wav", link, tuned_to), designed)
    assert carrier == tuned_to and "far from the pilot's" in warned


def test_a_field_that_cannot_wrap_is_not_unwrapped(tmp_path, link):
    path = ddsdr.write_recording(tmp_path / "a", link, 4e6, carrier=5.8e9 - 2**32)
    carrier, warned = carrier_used(path, 5.8e9)
    assert carrier == 5.8e9 - 2**32 and "far from the pilot's" in warned


def test_another_channel_of_the_band_or_a_given_carrier_needs_no_word(tmp_path, link):
    path = sdrangel_wav(tmp_path / "a.wav", link, 2.462e9)
    assert carrier_used(path, 2.412e9) == (2.462e9, "")
    assert carrier_used(path, 5.8e9, carrier=10.368e9) == (10.368e9, "")
