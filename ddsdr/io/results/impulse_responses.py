"""An impulse response as a WAV, NumPy, MATLAB or SigMF file, with a column or a channel for each channel."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ddsdr.errors import InputError
from ddsdr.io.atomic import atomic_path, check_output
from ddsdr.io.results.mat import write_mat
from ddsdr.io.samples.sigmf_writer import check_pair, write_recording
from ddsdr.io.samples.wav_writer import write_wav
from ddsdr.model.arrays import Array

_SIGMF = ("", ".sigmf-meta", ".sigmf-data")


def check_impulse_response_path(path: Path, inputs: Sequence[Path]) -> None:
    """Raise now for a name that would be refused after the work."""
    if path.suffix.lower() in _SIGMF:
        check_pair(path, inputs)
    elif path.suffix.lower() in (".wav", ".npy", ".mat"):
        check_output(path, inputs)
    else:
        raise InputError(f"cannot write '{path}': --impulse-response takes .wav, .npy, .mat or .sigmf-meta")


def write_impulse_response(
    path: Path, taps: Array, rate: float, start: float, inputs: Sequence[Path]
) -> None:
    """`taps` has the shape (samples, channels), and the first is `start` seconds late."""
    suffix, is_complex = path.suffix.lower(), np.iscomplexobj(taps)
    datatype = "cf32_le" if is_complex else "rf32_le"
    description = f"Impulse response. Its first sample has the delay {start:.12g} s."
    if suffix in _SIGMF:
        write_recording(path, taps, rate, datatype=datatype, description=description, inputs=inputs)
    elif suffix == ".wav":
        write_wav(path, taps, rate, datatype=datatype, description=description, inputs=inputs)
    else:
        with atomic_path(path, inputs) as temporary, temporary.open("wb") as file:
            if suffix == ".mat":
                delays = start + np.arange(len(taps)) / rate
                write_mat(file, {"impulse_response": taps, "delay_s": delays, "sample_rate": np.array(rate)})
            else:
                np.save(file, taps[:, 0] if taps.shape[1] == 1 else taps)
