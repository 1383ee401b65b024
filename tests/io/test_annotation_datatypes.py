"""Annotations are valid SigMF, whatever the datatype of the recording."""

import json
import wave
from pathlib import Path

import numpy as np
import pytest
import sigmf.schema
import sigmf.validate

import ddsdr
from ddsdr.io.results.annotations import describe_dataset


def test_the_annotations_of_a_24_bit_wav(cli):
    pilot = ddsdr.m_sequence(6, chip_rate=1e6)
    ddsdr.write_pilot("pilot", pilot)
    link = ddsdr.simulate(pilot, delay=7.31e-6, snr_db=20, periods=20, sample_rate=4e6)
    words = np.rint(np.c_[link.real, link.imag] * 2**21).astype("<i4")
    with wave.open("a.wav", "wb") as file:
        file.setparams((2, 3, 4_000_000, 0, "NONE", ""))
        file.writeframes(words.view("u1").reshape(-1, 4)[:, :3].tobytes())
    assert cli("estimate", "a.wav", "--pilot", "pilot", "-o", "rows.sigmf-meta").status == 0
    metadata = json.loads(Path("rows.sigmf-meta").read_text())
    sigmf.validate.validate(metadata, sigmf.schema.get_schema())
    assert metadata["global"]["core:datatype"] == "ci32_le" and len(metadata["annotations"]) > 15


@pytest.mark.parametrize(
    ("stored", "written"),
    [
        ("ci24_le", "ci32_le"),
        ("ri24_be", "ri32_be"),
        ("cf16_le", "cf32_le"),
        ("ci64_le", "cf64_le"),
        ("cu8", "cu8"),
    ],
)
def test_samples_are_pointed_to_only_under_their_own_datatype(tmp_path, stored, written):
    (path := tmp_path / "a.bin").write_bytes(bytes(480))
    recording = ddsdr.open_recording(path, datatype=stored, sample_rate=1e6)
    metadata = describe_dataset(recording, tmp_path / "rows.sigmf-meta") | {"annotations": []}
    sigmf.validate.validate(metadata, sigmf.schema.get_schema())
    fields = metadata["global"]
    assert fields["core:datatype"] == written
    assert ("core:dataset" in fields) == (stored == written) != fields.get("core:metadata_only", False)
