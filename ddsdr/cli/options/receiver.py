"""The flags that set up the receiver, shared by acquire, estimate and calibrate."""

from __future__ import annotations

import argparse

from ddsdr.cli.options.capture import add_capture_options
from ddsdr.cli.options.common import add_pilot_options, count, hertz, number, seconds, seconds_or_unknown


def add_receiver_options(parser: argparse.ArgumentParser, *, several_pilots: bool = False) -> None:
    """Add the pilot's, the capture's and the receiver's flags."""
    add_pilot_options(parser, several=several_pilots)
    add_capture_options(parser)
    parser.set_defaults(frequency_offset=None)  # to tell a forgotten offset from a stated zero
    add = parser.add_argument_group("receiver").add_argument
    add(
        "--bandwidth",
        type=hertz,
        metavar="B",
        help="two-sided width of the ideal filter (default: the pilot's)",
    )
    add(
        "--receiver-rate",
        type=rate_or_full,
        metavar="FS",
        help="rate after decimation, or 'full' to keep every sample (default: the pilot's design rate if "
        "the file's is higher, else the file's)",
    )
    add(
        "--delay-std",
        type=seconds_or_unknown,
        metavar="T",
        help="the prior's standard deviation of delay, or 'unknown' (default: the pilot's)",
    )
    add(
        "--doppler-std",
        type=hertz,
        metavar="F",
        help="the prior's standard deviation of Doppler (default: the pilot's)",
    )
    add(
        "--max-doppler",
        type=hertz,
        metavar="F",
        help="search Doppler from -F to +F (default: the pilot's span, else ±50 ppm of the carrier)",
    )
    add(
        "--coherent-periods",
        type=count,
        metavar="M",
        help="periods summed coherently in one window: more are more accurate, and give fewer estimates",
    )
    add("--interval", type=seconds, metavar="T", help="one row every T: --coherent-periods, said in seconds")
    add(
        "--pfa",
        type=number,
        metavar="X",
        help="false-alarm probability of a whole search, or with --bursts of each second (default: 1e-3)",
    )
    add("--paths", type=count, metavar="N", help="estimate up to N paths jointly (default: 1)")
    add("--first-path", action="store_true", help="report the earliest arrival, not the strongest")
    add("--remove-clutter", action="store_true", help="take away what stands still, then measure what moves")
    add("--pilot-period", type=seconds, metavar="T", help="the pilot file is one pulse, sent every T")
    add(
        "--bursts",
        action="store_true",
        help="the pilot file is a preamble, sent at any times: a row for each",
    )
    add(
        "-v",
        "--verbose",
        action="store_true",
        help="log each search, lock, refusal and loss, with its figures",
    )
    add(
        "--remove-dc",
        action=argparse.BooleanOptionalAction,
        help="remove the radio's DC offset (default: when one is seen)",
    )


def rate_or_full(text: str) -> float | str:
    return "full" if text.strip().lower() == "full" else hertz(text)
