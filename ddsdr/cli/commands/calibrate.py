"""`ddsdr calibrate`: store the hardware's delay and frequency response, from a loopback capture."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from ddsdr.cli import DONE, NOT_FOUND
from ddsdr.cli.captures import CaptureJob, setup_from
from ddsdr.cli.options.capture import add_join_option, one_recording
from ddsdr.cli.options.common import input_paths, seconds
from ddsdr.cli.options.receiver import add_receiver_options
from ddsdr.cli.options.reference import add_carrier_option
from ddsdr.units import format_quantity


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Transmitter and receiver must share a clock, and start in the same step as they will when "
        "measuring. Example: ddsdr calibrate loopback --pilot pilot -o radio.json"
    )
    parser.add_argument("capture", nargs="+", metavar="CAPTURE", help="the pilot, recorded through a cable")
    add_join_option(parser)
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="the calibration file (default: standard output)"
    )
    parser.add_argument(
        "--force", action="store_true", help="replace a scenario, a recording or any other file"
    )
    parser.add_argument(
        "--known-delay",
        type=seconds,
        default=0.0,
        metavar="T",
        help="delay of the loopback cable, which is not part of the hardware (default: 0)",
    )
    add_carrier_option(parser)
    add_receiver_options(parser)


def run(args: argparse.Namespace) -> int:
    from ddsdr.io.atomic import atomic_path, refuse_overwrite
    from ddsdr.io.ownership import is_result_or_calibration
    from ddsdr.io.results.calibration import calibration_text
    from ddsdr.measure.calibrating import Loopback, calibration_from
    from ddsdr.measure.summaries.text import not_found
    from ddsdr.receiver.options import ReceiverOptions
    from ddsdr.units import with_error

    if args.output == Path("-"):
        args.output = None
    files = one_recording(args, args.capture)
    job = CaptureJob(files[0], files, args, setup_from(args, ReceiverOptions), outputs={}, progress=True)
    with job.open() as source:
        inputs = (*input_paths(args.pilot), *source.measured.paths)
        if args.output is not None:
            refuse_overwrite(args.output, inputs, force=args.force, may_replace=is_result_or_calibration)
        run = Loopback(source, job.setup)
        job.read_through(run)
    calibration = calibration_from(run, args.known_delay)
    if calibration is None:
        print(f"ddsdr: {not_found(run.result().summary)}", file=sys.stderr)
        return NOT_FOUND
    if args.output is None:
        print(calibration_text(calibration), end="")
    else:
        with atomic_path(args.output, inputs, force=args.force) as temporary:
            temporary.write_text(calibration_text(calibration), encoding="utf-8")
    report = sys.stderr if args.output is None else sys.stdout
    print(
        f"hardware delay {with_error(calibration.delay_s, calibration.delay_std_s, 's')}, "
        f"frequency offset {with_error(calibration.doppler_hz, calibration.doppler_std_hz, 'Hz')}, "
        f"from {run.summary.paths()[0]['longest_stretch']['windows']:,} windows",
        file=report,
    )
    if calibration.response is not None:
        gains = [gain for gain in calibration.response.gain_db if gain is not None]
        low, high = (format_quantity(edge, "Hz") for edge in calibration.response.known()[0][[0, -1]])
        print(
            f"frequency response from {low} to {high}, within {max(gains) - min(gains):.1f} dB", file=report
        )
    return DONE
