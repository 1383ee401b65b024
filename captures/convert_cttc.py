"""Write sigmf/cttc-converted in the folder of public recordings, with the sigmf package and not ddsdr."""

from __future__ import annotations

import argparse
import hashlib
import wave
from pathlib import Path

import numpy as np
from sigmf import SigMFCollection, SigMFFile

SOURCE = "gnss-sdr/GSoC_CTTC_capture_2012_07_26_4Msps_4ms.dat"
SAMPLE_RATE, CARRIER = 4_000_000, 1575.42e6
CREDIT = {
    "core:description": f"Re-encoded from {SOURCE}",
    "core:license": "https://creativecommons.org/licenses/by/4.0/",
    "core:sample_rate": SAMPLE_RATE,
}


def write_pair(stem: Path, values: np.ndarray, datatype: str, channels: int = 1) -> SigMFFile:
    values.tofile(f"{stem}.sigmf-data")
    fields = {**CREDIT, "core:datatype": datatype, "core:num_channels": channels}
    recording = SigMFFile(data_file=f"{stem}.sigmf-data", global_info=fields)
    recording.add_capture(0, {"core:frequency": CARRIER})
    recording.tofile(f"{stem}.sigmf-meta")
    return recording


def write_wav(stem: Path, pairs: np.ndarray) -> None:
    with wave.open(f"{stem}.wav", "wb") as file:
        file.setparams((2, 2, SAMPLE_RATE, 0, "NONE", ""))
        file.writeframes(pairs.tobytes())
    fields = {
        **CREDIT,
        "core:datatype": "ri16_le",
        "core:num_channels": 2,
        "core:dataset": f"{stem.name}.wav",
    }
    fields["core:sha512"] = hashlib.sha512(Path(f"{stem}.wav").read_bytes()).hexdigest()
    recording = SigMFFile(global_info=fields)
    recording.add_capture(0, {"core:header_bytes": 44})
    recording.tofile(f"{stem}.sigmf-meta")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", type=Path, help=f"the folder that holds {SOURCE}")
    root = parser.parse_args().recordings
    pairs = np.fromfile(root / SOURCE, "<f4").reshape(-1, 2).astype("<f8")
    bytes_, words = (np.rint(pairs * (top / np.abs(pairs).max())) for top in (120, 30000))
    folder = root / "sigmf/cttc-converted"
    if folder.exists():
        parser.error(f"{folder} exists; remove it first")
    folder.mkdir(parents=True)

    write_pair(folder / "cttc_cf64_le", pairs, "cf64_le")
    write_pair(folder / "cttc_ci8", bytes_.astype("i1"), "ci8")
    write_pair(folder / "cttc_cu8", (bytes_ + 128).astype("u1"), "cu8")
    both = np.stack([words, np.roll(words, 100, axis=0)], axis=1)
    write_pair(folder / "cttc_2ch_ci16_le", both.astype("<i2"), "ci16_le", channels=2)
    recording = write_pair(folder / "cttc_ci16_be", words.astype(">i2"), "ci16_be")
    for ending in ("", ".gz", ".zip"):
        recording.archive(str(folder / f"cttc_archive.sigmf{ending}"))
    write_wav(folder / "cttc_ncd", words.astype("<i2"))
    members = ["cttc_ci8.sigmf-meta", "cttc_cu8.sigmf-meta"]
    SigMFCollection(members, base_path=folder).tofile(folder / "cttc.sigmf-collection")


if __name__ == "__main__":
    main()
