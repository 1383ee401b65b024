"""The flags that say how to read a capture, the same in every command."""

from __future__ import annotations

import argparse
import os
from typing import TYPE_CHECKING

from ddsdr.cli.options.common import byte_count, count, hertz, seconds
from ddsdr.errors import InputError

if TYPE_CHECKING:
    from ddsdr.io.samples.recording import Recording


def add_capture_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("capture")
    group.add_argument(
        "--datatype",
        metavar="TYPE",
        help="sample format, if the file does not say: cu8 (rtl_sdr), ci8 (HackRF), ci16_le (UHD sc16), "
        "cf32_le (GNU Radio), or any other SigMF name",
    )
    group.add_argument(
        "--sample-rate", type=hertz, metavar="HZ", help="the file's sample rate, if it does not say"
    )
    group.add_argument(
        "--frequency-offset",
        type=hertz,
        default=0.0,
        metavar="HZ",
        help="where the pilot sits in the file, such as an IF (default: 0)",
    )
    group.add_argument(
        "--channel",
        type=int,
        default=0,
        metavar="N",
        help="which channel, or which recording of a collection, counted from 0 (default: 0)",
    )
    group.add_argument(
        "--num-channels", type=count, metavar="N", help="channels interleaved in a raw file (default: 1)"
    )
    group.add_argument(
        "--header-bytes",
        type=byte_count,
        metavar="N",
        help="skip this many bytes, and read the rest as raw samples",
    )
    group.add_argument(
        "--ignore-timestamps", action="store_true", help="count samples, and take no time stamp for a gap"
    )
    group.add_argument(
        "--start", type=seconds, metavar="TIME", help="skip this much of the file (default: 0)"
    )
    group.add_argument("--duration", type=seconds, metavar="TIME", help="read only this much (default: all)")
    group.add_argument(
        "--verify-hash", action="store_true", help="check the file against its SigMF SHA-512 first"
    )
    group.add_argument(
        "--invert-spectrum",
        action="store_true",
        help="the radio mirrored the spectrum (I and Q swapped, or Q negated)",
    )


def add_join_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--join",
        action="store_true",
        help="the files are the parts of one recording that its recorder split; read them as one",
    )


def one_recording(args: argparse.Namespace, names: list[str]) -> list[str]:
    """The names that a command of one recording was given."""
    if len(names) > 1 and not args.join:
        raise InputError(
            f"this command takes one recording, and {len(names)} are named; "
            "if they are the parts of one, add --join"
        )
    return names


def recording_from(
    args: argparse.Namespace,
    path: str | os.PathLike[str] | list[str],
    channel: int | None = None,
    *,
    need_rate: bool = True,
) -> Recording:
    """Open `path` as the flags say; `channel` overrides --channel."""
    from ddsdr.io.samples.recording import open_recording

    return open_recording(
        path,
        datatype=args.datatype,
        sample_rate=args.sample_rate,
        channel=args.channel if channel is None else channel,
        start=args.start,
        duration=args.duration,
        verify_hash=args.verify_hash,
        need_rate=need_rate,
        num_channels=args.num_channels,
        header_bytes=args.header_bytes,
        ignore_timestamps=args.ignore_timestamps,
    )
