"""Pilot files: plain SigMF recordings of whole periods, which any player can loop."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import fft

from ddsdr.errors import InputError, require_finite, require_path, require_positive, warn
from ddsdr.io.pilots.chips import holds_chips, read_chips
from ddsdr.io.pilots.layout import MAX_LOOP_SAMPLES, Layout, plan_layout
from ddsdr.io.pilots.metadata import (
    PilotMetadata,
    describes_pilot,
    extension_fields,
    parse_pilot_metadata,
    pilot_extension,
)
from ddsdr.io.pilots.passband import audio_rate, real_passband
from ddsdr.io.samples.encoding import Encoding, rounding_step
from ddsdr.io.samples.recording import Recording, open_recording
from ddsdr.io.samples.sigmf_writer import write_recording
from ddsdr.io.samples.wav_writer import names_wav, wav_encoding, write_wav
from ddsdr.limits import MAX_HARMONICS
from ddsdr.model.arrays import Array
from ddsdr.model.fourier import harmonic_numbers
from ddsdr.model.pilot import Pilot, at_unit_peak, require_pilot
from ddsdr.model.waveforms import code_pilot

_COARSE_ROUNDING_DB = 30
_MISMATCH_CURE = "write the pilot again, or delete its ddsdr: fields to use the samples as they are"


def write_pilot(
    path: str | Path,
    pilot: Pilot,
    *,
    sample_rate: float | None = None,
    datatype: str | None = None,
    backoff_db: float = 0.0,
    periods: int | None = None,
    duration: float | None = None,
    inputs: Iterable[str | Path] = (),
    force: bool = False,
    frequency_offset: float | None = None,
) -> Path:
    """Write NAME.sigmf-meta and NAME.sigmf-data, or NAME.wav as real passband sound.

    Args:
        path: NAME, either file, or NAME.wav.
        pilot: at any scale; its continuous peak is put `backoff_db` below full scale.
        sample_rate: in hertz, at least the pilot's bandwidth; default twice that, or for WAV 48 kHz.
        datatype: a complex SigMF datatype, such as cf32_le, ci16_le or ci8; default cf32_le.
            For WAV a real one; default ri16_le.
        backoff_db: headroom in decibels, 0 or more.
        periods: the least length, in periods. It is rounded up until the file loops without a seam.
        duration: the least length in seconds, instead.
        inputs: files that must not be overwritten.
        force: replace a recording that ddsdr did not write.
        frequency_offset: for WAV, the pilot's centre in hertz; default its carrier.

    Returns:
        The path of the metadata, or of the WAV file.

    Example:
        >>> pilot = ddsdr.m_sequence(6, chip_rate=1e6)
        >>> ddsdr.write_pilot("tx", pilot, sample_rate=4e6, datatype="ci16_le", backoff_db=3).name
        'tx.sigmf-meta'
    """
    require_path(path)
    require_pilot(pilot)
    encoding = pilot_encoding(path, datatype, frequency_offset)
    description = f"ddsdr pilot: {pilot.name}" if pilot.name else "ddsdr pilot"
    if names_wav(path):
        pilot = real_passband(pilot, frequency_offset)
        sample_rate = audio_rate(pilot, sample_rate)
    layout = plan_layout(pilot, sample_rate, periods, duration)
    scaled = _at_file_scale(pilot, encoding, backoff_db)
    blocks = _blocks(scaled, layout)
    output: dict[str, Any] = {
        "datatype": encoding.name,
        "description": description,
        "inputs": inputs,
        "force": force,
        "length": layout.samples,
    }
    if names_wav(path):
        return write_wav(path, (block.real for block in blocks), layout.sample_rate, **output)
    extension = pilot_extension(scaled, layout)
    return write_recording(
        path, blocks, layout.sample_rate, carrier=pilot.carrier, extension=extension, **output
    )


def pilot_encoding(path: str | Path, datatype: str | None, frequency_offset: float | None) -> Encoding:
    """How `write_pilot` stores a file of this name. Raises for arguments that do not suit it."""
    if names_wav(path):
        encoding = wav_encoding(datatype or "ri16_le")
        if encoding.is_complex:
            raise InputError(f"a WAV pilot is real and {encoding.name} is complex; use r{encoding.name[1:]}")
        return encoding
    if frequency_offset is not None:
        raise InputError("--frequency-offset places the pilot in real sound; end the output's name in .wav")
    encoding = Encoding(datatype or "cf32_le")
    if not encoding.is_complex:
        raise InputError(
            f"a pilot is complex and {encoding.name} is real; use c{encoding.name[1:]}, or write NAME.wav"
        )
    return encoding


def read_pilot(path: str | Path, *, sample_rate: float | None = None, datatype: str | None = None) -> Pilot:
    """Read a pilot at its file's own scale: a ddsdr pilot, any recording of exactly one period, or chips.

    Args:
        path: a SigMF recording, any other file that ddsdr reads, or a text file of a code's chips.
        sample_rate: in hertz, for a file that gives none. For chips it is the chip rate.
        datatype: a SigMF datatype, for a raw file.

    Returns:
        The `Pilot`, with the defaults that its file holds.

    Example:
        >>> pilot = ddsdr.m_sequence(6, chip_rate=1e6)
        >>> ddsdr.read_pilot(ddsdr.write_pilot("tx", pilot)).bandwidth
        2000000.0
    """
    require_path(path)
    if holds_chips(Path(path), datatype):
        return _chips_pilot(Path(path), sample_rate)
    with open_recording(path, datatype=datatype, sample_rate=sample_rate) as recording:
        try:
            fields = extension_fields(recording.metadata)
            if describes_pilot(fields):
                stated = parse_pilot_metadata(fields)
                _check_length(recording, stated)
                _check_hash(path, recording)
                pilot = _described_pilot(recording, stated)
            else:
                pilot = _foreign_pilot(recording, Path(path), is_simulated="truth" in fields)
        except InputError as error:
            raise InputError(f"pilot {path}: {error}") from None
        return replace(pilot, carrier=recording.carrier)


def _at_file_scale(pilot: Pilot, encoding: Encoding, backoff_db: float) -> Pilot:
    if not 0 <= require_finite("the back-off", backoff_db) <= 120:
        raise InputError(f"the back-off is {backoff_db:g} dB; give 0 to 120 dB below full scale, such as 3")
    # A step and a half of room: the largest integer is a step short of 1, and I and Q are both rounded.
    level = 10 ** (-backoff_db / 20) * (1 - 1.5 * encoding.step)
    scaled = replace(pilot, coefficients=at_unit_peak(pilot).coefficients * level)
    if encoding.step:
        rounding_db = 10 * math.log10(scaled.power / (encoding.step**2 / (6 if encoding.is_complex else 12)))
        cure = "use less back-off or a wider datatype"
        if rounding_db < 10:
            raise InputError(f"rounding to {encoding.name} would leave little of the pilot; {cure}")
        if rounding_db < _COARSE_ROUNDING_DB:
            warn(f"rounding to {encoding.name} adds noise only {rounding_db:.0f} dB below the pilot; {cure}")
    return scaled


def _bins(harmonics: int, loop_samples: int, loop_periods: int) -> tuple[Array, Array]:
    """Which harmonics lie in [−fs/2, fs/2), and their bins in the loop's DFT."""
    bins = harmonic_numbers(harmonics).astype(np.int64) * loop_periods
    inside = (-loop_samples <= 2 * bins) & (2 * bins < loop_samples)
    return inside, bins[inside]


def _blocks(pilot: Pilot, layout: Layout) -> Iterator[Array]:
    inside, bins = _bins(pilot.coefficients.size, layout.loop_samples, layout.loop_periods)
    spectrum = np.zeros(layout.loop_samples, complex)
    spectrum[bins] = pilot.coefficients[inside]
    loop = fft.ifft(spectrum, norm="forward", overwrite_x=True)
    block = np.tile(loop, min(layout.repeats, max(1, 2**18 // loop.size)))
    for first in range(0, layout.samples, block.size):
        yield block[: layout.samples - first]


def _described_pilot(recording: Recording, stated: PilotMetadata) -> Pilot:
    repeats = math.gcd(stated.sample_count, stated.periods)
    loop_samples = stated.sample_count // repeats
    if loop_samples > MAX_LOOP_SAMPLES:
        raise InputError(f"it repeats only after {loop_samples:,} samples; the limit is {MAX_LOOP_SAMPLES:,}")
    spectrum = fft.fft(_first_samples(recording, loop_samples).astype(complex), norm="forward")
    inside, bins = _bins(stated.harmonics, loop_samples, stated.periods // repeats)
    coefficients = np.zeros(stated.harmonics, complex)
    coefficients[inside] = spectrum[bins]
    for start, stop in stated.empty_runs:
        coefficients[start:stop] = 0
    pilot = Pilot(coefficients, **stated.settings)

    total = float(np.vdot(spectrum, spectrum).real)
    rounding = rounding_step(recording.datatype) ** 2 / 2
    if total - pilot.power > 1e-4 * total + rounding:
        raise InputError(
            f"{1 - pilot.power / total:.2%} of its power lies outside the harmonics that its metadata lists; "
            + _MISMATCH_CURE
        )
    if abs(math.sqrt(pilot.power) - stated.scale) > 1e-2 * stated.scale + math.sqrt(rounding):
        change_db = 10 * math.log10(pilot.power) - 20 * math.log10(stated.scale)
        warn(
            f"the pilot's samples are {change_db:+.1f} dB from the level in its metadata, so they were "
            "changed after it was written; gains are relative to the samples as they are now"
        )
    return pilot


def _check_length(recording: Recording, stated: PilotMetadata) -> None:
    if recording.length != stated.sample_count:
        raise InputError(
            f"it holds {recording.length or 0:,} samples and its metadata says {stated.sample_count:,}; "
            + _MISMATCH_CURE
        )
    rate = stated.sample_count / (stated.periods * stated.settings["period"])
    if not math.isclose(recording.sample_rate, rate, rel_tol=1e-9):
        raise InputError(
            f"its period and length fit {rate:.10g} S/s, not a sample rate of {recording.sample_rate:.10g}; "
            "give a ddsdr pilot no sample rate, and use 'ddsdr export' to change it"
        )


def _check_hash(path: str | Path, recording: Recording) -> None:
    if recording.metadata["global"].get("core:sha512"):
        try:
            open_recording(path, datatype=recording.datatype, need_rate=False, verify_hash=True).close()
        except InputError:
            raise InputError(f"its samples no longer match its core:sha512; {_MISMATCH_CURE}") from None


def _foreign_pilot(recording: Recording, path: Path, is_simulated: bool) -> Pilot:
    too_long = (recording.length or 0) > MAX_HARMONICS
    if too_long or (samples := _first_samples(recording, MAX_HARMONICS + 1)).size > MAX_HARMONICS:
        raise InputError(
            f"it holds over {MAX_HARMONICS:,} samples, the limit for one period; "
            "check that it is the pilot and not the capture"
        )
    if not np.isfinite(samples).all():
        raise InputError("it holds NaN or infinite values; check the file and its datatype")
    pilot = Pilot.from_samples(samples, recording.sample_rate, name=path.stem)
    if recording.channels > 1:
        warn(f"{path} has {recording.channels} channels; the first is taken as the pilot")
    if is_simulated:
        warn(f"{path} is a simulated capture, not a ddsdr pilot; all of it is taken as one period")
    else:
        _warn_if_it_repeats(pilot, path)
    return pilot


def _chips_pilot(path: Path, chip_rate: float | None) -> Pilot:
    chips = read_chips(path)
    if chip_rate is None:
        raise InputError(
            f"{path} holds {len(chips):,} chips, and does not state their rate; give the chips a second as "
            "--sample-rate, such as 1.023M"
        )
    pilot = code_pilot(chips, require_positive("--sample-rate", chip_rate), name=path.stem)
    _warn_if_it_repeats(pilot, path)
    return pilot


def _warn_if_it_repeats(pilot: Pilot, path: Path) -> None:
    power = np.abs(pilot.coefficients) ** 2
    used = harmonic_numbers(power.size)[power > 1e-12 * power.max()]
    repeats = int(np.gcd.reduce(used))
    if repeats > 1 and used.size > 2:
        warn(f"{path} repeats {repeats:,} times, which makes the delay ambiguous; cut it to one period")


def _first_samples(recording: Recording, count: int) -> Array:
    parts = [np.zeros(0, np.complex64)]
    for chunk in recording.chunks():
        parts.append(chunk.samples[:count].copy())
        count -= parts[-1].size
        if not count:
            break
    return np.concatenate(parts)
