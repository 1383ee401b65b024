"""`ddsdr info`: what a recording is, how strong it is, and its spectrum."""

from __future__ import annotations

import argparse
import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ddsdr.cli import DONE
from ddsdr.cli.options.capture import add_capture_options, add_join_option, one_recording, recording_from
from ddsdr.errors import warn
from ddsdr.plot.picture_file import check_picture_path, save_picture
from ddsdr.units import format_quantity

if TYPE_CHECKING:
    from ddsdr.io.samples.recording import Recording
    from ddsdr.io.samples.survey import Survey

SURVEYED_SAMPLES = 2**23  # unless --duration asks for more, so that a large file answers at once

_BOUNDARIES_SHOWN = 10
_TEXT_FIELDS = {"description": "description", "author": "author", "hw": "hardware", "recorder": "recorder"}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        nargs="+",
        metavar="FILE",
        help="a SigMF, WAV, .npy, .mat, .sdriq, Digital RF or raw recording, or - for a pipe",
    )
    add_join_option(parser)
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw the spectrum into a .png, .svg or .pdf file"
    )
    parser.add_argument("--json", action="store_true", help="print JSON instead of text")
    add_capture_options(parser)


def run(args: argparse.Namespace) -> int:
    from ddsdr.io.atomic import refuse_overwrite

    if args.plot is not None:
        check_picture_path(args.plot)
    with recording_from(args, one_recording(args, args.file), need_rate=args.plot is not None) as recording:
        if args.plot is not None:
            refuse_overwrite(args.plot, recording.paths)
        survey = _survey(recording, args)
    facts = _facts(recording, survey)
    print(json.dumps(facts, indent=2) if args.json else _text(facts))
    if args.plot is not None:
        _plot(recording, survey, args)
    return DONE


def _plot(recording: Recording, survey: Survey, args: argparse.Namespace) -> None:
    from ddsdr.plot.spectrum import spectrum_figure

    title = _printable(Path(recording.name).name)
    if recording.carrier:
        title += f", centre {format_quantity(recording.carrier, 'Hz', 9)}"
    figure = spectrum_figure(
        survey,
        title,
        start=recording.first_sample / recording.sample_rate,
        one_sided=not recording.is_complex,
        pilot_at=args.frequency_offset,
    )
    save_picture(figure, args.plot, recording.paths)


def _survey(recording: Recording, args: argparse.Namespace) -> Survey:
    from ddsdr.io.samples.survey import Survey

    survey = Survey(
        recording.known_rate or 1.0, recording.length or SURVEYED_SAMPLES, spectrum=args.plot is not None
    )
    for chunk in recording.chunks():
        survey.push(chunk.samples.conj() if args.invert_spectrum else chunk.samples)
        if args.duration is None and survey.count >= SURVEYED_SAMPLES:
            break
    if survey.not_finite:
        warn(f"{survey.not_finite} of the {survey.count} samples read are NaN or infinite")
    elif survey.peak == 0:
        warn(f"all {survey.count} samples read are zero")
    return survey


def _facts(recording: Recording, survey: Survey) -> dict[str, Any]:
    rate, length = recording.known_rate, recording.length
    fields = recording.metadata.get("global", {})
    annotations = recording.metadata.get("annotations")
    first_capture = (recording.metadata.get("captures") or [{}])[0]
    texts = {label: fields.get(f"core:{key}") for key, label in _TEXT_FIELDS.items()}
    texts["recorded"] = first_capture.get("core:datetime")
    return {
        "file": recording.name,
        "format": recording.format,
        "datatype": recording.datatype,
        "channels": recording.channels,
        "sample_rate_hz": rate,
        "first_sample": recording.first_sample,
        "samples": length,
        "duration_s": length / rate if length and rate else None,
        "carrier_hz": recording.carrier,
        "boundaries": [
            {"sample": segment.start, "gap_s": segment.gap, "carrier_hz": segment.carrier}
            for segment in recording.segments[1:]
        ],
        "samples_surveyed": survey.count,
        "rms_dbfs": _decibels(survey.rms),
        "peak_dbfs": _decibels(survey.peak),
        "dc_dbfs": _decibels(abs(survey.mean)),
        "hash_verified": recording.hash_verified,
        "annotations": len(annotations) if isinstance(annotations, list) else 0,
        **{label: None if text is None else str(text) for label, text in texts.items()},
        "ddsdr": {
            key.removeprefix("ddsdr:"): value for key, value in fields.items() if key.startswith("ddsdr:")
        },
    }


def _text(facts: dict[str, Any]) -> str:
    rate, carrier = facts["sample_rate_hz"], facts["carrier_hz"]
    lines = [(key, facts[key]) for key in ("file", "format", "datatype", "channels")]
    lines += [
        ("sample rate", format_quantity(rate, "S/s", 10) if rate else "not stated; give --sample-rate"),
        ("length", _length(facts)),
        ("carrier", carrier and format_quantity(carrier, "Hz", 12)),
        ("level", _level(facts)),
    ]
    lines += [("boundary", _boundary(boundary)) for boundary in facts["boundaries"][:_BOUNDARIES_SHOWN]]
    if hidden := len(facts["boundaries"][_BOUNDARIES_SHOWN:]):
        lines.append(("boundary", f"and {hidden} more; --json lists them"))
    lines.append(("hash", facts["hash_verified"] and "matches"))
    lines += [(key, facts[key]) for key in ("recorded", *_TEXT_FIELDS.values(), "annotations")]
    lines += [(f"ddsdr:{key}", _brief(value)) for key, value in facts["ddsdr"].items()]
    lines = [(_printable(label), value) for label, value in lines if value]
    width = max(len(label) for label, _ in lines)
    return "\n".join(f"{label:{width}}  {_printable(str(value))}" for label, value in lines)


def _length(facts: dict[str, Any]) -> str:
    if facts["samples"] is None:
        return "unknown (a pipe)"
    text = f"{facts['samples']:,} samples"
    if facts["duration_s"]:
        text += f", {format_quantity(facts['duration_s'], 's', 6)}"
    return text + (f", from sample {facts['first_sample']:,}" if facts["first_sample"] else "")


def _level(facts: dict[str, Any]) -> str:
    levels = {"rms": facts["rms_dbfs"], "peak": facts["peak_dbfs"], "DC": facts["dc_dbfs"]}
    text = ", ".join(f"{name} {level:.1f} dBFS" for name, level in levels.items() if level is not None)
    part = (
        ""
        if facts["samples_surveyed"] == facts["samples"]
        else f" (first {facts['samples_surveyed']:,} samples)"
    )
    return (text or "no signal") + part


def _boundary(boundary: dict[str, Any]) -> str:
    text = f"at sample {boundary['sample']:,}"
    if boundary["gap_s"]:
        text += f", after a gap of {format_quantity(boundary['gap_s'], 's', 6)}"
    if boundary["carrier_hz"]:
        text += f", carrier {format_quantity(boundary['carrier_hz'], 'Hz', 12)}"
    return text


def _brief(value: Any) -> str:
    if isinstance(value, list) and len(value) > 8:
        return f"{len(value)} values"
    text = value if isinstance(value, str) else json.dumps(value)
    return text if len(text) <= 80 else f"{text[:60]}... (--json gives it all)"


def _decibels(amplitude: float) -> float | None:
    return 20 * math.log10(amplitude) if amplitude > 0 else None


def _printable(text: str) -> str:
    """One line with no control characters, which a terminal would obey."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in " ".join(text.split()))
