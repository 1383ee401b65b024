"""`ddsdr simulate`: write a capture with the truth in its metadata."""

from __future__ import annotations

import argparse
import cmath
import json
import re
from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

from ddsdr.cli import DONE
from ddsdr.cli.options.common import (
    add_pilot_options,
    count,
    hertz,
    input_paths,
    metres_per_second,
    number,
    pilot_from,
    seconds,
)
from ddsdr.cli.options.export import add_force_option
from ddsdr.errors import InputError, warn
from ddsdr.units import format_quantity

if TYPE_CHECKING:
    from pathlib import Path

    from ddsdr.model.arrays import Array
    from ddsdr.simulation.stream import Simulation

DEFAULT_PERIODS = 100


class _Site(argparse.Action):
    """A site names its own pilots and captures, so --pilot and -o are no longer required."""

    def __call__(
        self, parser: argparse.ArgumentParser, args: argparse.Namespace, value: Any, _: Any = None
    ) -> None:
        args.site = value
        args.defaults = {
            action.dest: (action.option_strings[-1], action.default) for action in parser._actions
        }
        for action in parser._actions:
            action.required = False


def configure(parser: argparse.ArgumentParser) -> None:
    add_pilot_options(parser)
    add = parser.add_argument
    add(
        "-o", "--output", required=True, metavar="NAME", help="write a SigMF pair; or NAME.wav, as real sound"
    )
    add(
        "--site",
        action=_Site,
        metavar="FILE",
        help="in place of --pilot and -o: write the capture of each node in this site file, for 'locate'",
    )
    add_force_option(parser)
    length = parser.add_mutually_exclusive_group().add_argument
    length("--periods", type=count, metavar="N", help=f"length in periods (default {DEFAULT_PERIODS})")
    length("--duration", type=seconds, metavar="TIME", help="length in seconds")
    add(
        "--sample-rate",
        type=hertz,
        metavar="RATE",
        help="the capture's rate; under the bandwidth it is undersampled (default: the design rate, else "
        "twice the bandwidth; "
        "48k if real)",
    )
    add("--datatype", metavar="TYPE", help="a SigMF datatype (default cf32_le; for WAV ri16_le)")
    add("--seed", type=_seed, default=0, metavar="N", help="picks all that is random (default 0)")
    add("--pilot-period", type=seconds, metavar="TIME", help="the pilot is one pulse, sent every TIME")

    add = parser.add_argument_group("the channel").add_argument
    add("--delay", type=seconds, default=0.0, metavar="TIME", help="delay at the first sample (default 0)")
    add("--doppler", type=hertz, default=0.0, metavar="F", help="Doppler shift there (default 0)")
    add(
        "--snr-db",
        type=number,
        metavar="DB",
        help="direct path over the noise in its band (default: no noise)",
    )
    add("--gain-db", type=number, metavar="DB", help="level of all (default 0; integers: as high as fits)")
    add("--phase", type=number, default=0.0, metavar="RADIANS", help="phase at the first sample (default 0)")
    add("--doppler-rate", type=_hertz_per_second, default=0.0, metavar="F", help="Doppler drift per second")
    add("--bit-periods", type=count, metavar="N", help="random sign flips: periods in each data bit")
    add("--multipath", metavar="MODEL", help="TDL-A to TDL-E of 3GPP TR 38.901, in place of the direct path")
    add("--delay-spread", type=seconds, metavar="TIME", help="that model's RMS delay spread")

    add = parser.add_argument_group("motion, which moves delay and Doppler together").add_argument
    add(
        "--speed",
        type=metres_per_second,
        default=0.0,
        metavar="M/S",
        help="how fast the path grows: twice a radar target's speed",
    )
    add("--acceleration", type=_acceleration, default=0.0, metavar="M/S2", help="how fast that speed grows")
    add("--carrier", type=hertz, metavar="F", help="the pilot's centre on the air (default: the pilot's)")
    add(
        "--propagation-speed",
        type=metres_per_second,
        metavar="M/S",
        help="343 for sound (default: the pilot's, or c)",
    )

    add = parser.add_argument_group("the radios").add_argument
    add("--crystal-ppm", type=number, default=0.0, metavar="PPM", help="a fast receiver: clock and carrier")
    add("--clock-ppm", type=number, default=0.0, metavar="PPM", help="the clock alone: delay drift in µs/s")
    add("--phase-noise-dbc", type=_dbc_per_hertz, metavar="DB", help="dBc/Hz on a PLL's plateau, such as -90")
    add(
        "--phase-noise-corners",
        type=_parts("LOW,HIGH", (hertz, hertz)),
        metavar="LOW,HIGH",
        help="where that plateau starts and ends (default 300,100k)",
    )
    add("--tx-image-db", type=number, metavar="DB", help="the transmitter's IQ imbalance: image rejection")
    add("--rx-image-db", type=number, metavar="DB", help="the receiver's")
    add("--amplifier-backoff-db", type=number, metavar="DB", help="compress: mean power under saturation")
    add("--radio-passband", type=number, metavar="SHARE", help="a filter flat over this share of the rate")
    add("--analog-bandwidth", type=hertz, metavar="B", help="an analog low-pass, two-sided, with its delay")
    add("--frequency-offset", type=hertz, default=0.0, metavar="F", help="where the pilot sits in the file")
    add("--invert-spectrum", action="store_true", help="mirror the pilot's spectrum, as an I/Q swap does")
    add("--dc-offset", type=_complex, default=0j, metavar="I+Qj", help="a constant, such as 0.02-0.01j")
    add("--hardware-delay", type=seconds, default=0.0, metavar="TIME", help="added to all paths and channels")
    add("--reference-channel", action="store_true", help="add channel 1, cabled to the transmitter")
    add("--reference-snr-db", type=number, metavar="DB", help="that channel's SNR (default: --snr-db)")

    add = parser.add_argument_group("events, each of which can be repeated").add_argument
    for flag, name, form, types, text in _EVENTS:
        add(flag, dest=name, type=_parts(form, types), action="append", default=[], metavar=form, help=text)


def run(args: argparse.Namespace) -> int:
    from ddsdr.errors import require_decibels
    from ddsdr.io.atomic import check_output
    from ddsdr.io.pilots.scenarios import check_carrier
    from ddsdr.io.samples.encoding import Encoding
    from ddsdr.io.samples.sigmf_writer import check_pair
    from ddsdr.io.samples.wav_writer import names_wav, wav_encoding
    from ddsdr.simulation.channel import Channel
    from ddsdr.simulation.stream import Simulation

    if args.site is not None:
        from ddsdr.cli.site_captures import write_site_captures

        return write_site_captures(args)
    is_wav = names_wav(args.output)
    encoding = wav_encoding(args.datatype or "ri16_le") if is_wav else Encoding(args.datatype or "cf32_le")
    (check_output if is_wav else check_pair)(args.output, input_paths(args.pilot), force=args.force)
    gain = cmath.rect(10 ** (require_decibels("--gain-db", args.gain_db or 0) / 20), args.phase)
    given = vars(args) | {"gain": gain, "real": not encoding.is_complex}
    channel = Channel(**{field.name: given[field.name] for field in fields(Channel)})
    pilot = pilot_from(args)
    if not channel.real:
        check_carrier(channel.carrier, pilot.bandwidth)
    if args.duration is not None and args.duration <= 0:
        raise InputError(f"--duration must be greater than zero, not {args.duration:g}")
    period = channel.pilot_period or pilot.period
    periods = args.duration / period if args.duration else args.periods or DEFAULT_PERIODS
    capture: dict[str, Any] = {"periods": periods, "sample_rate": args.sample_rate, "seed": args.seed}
    simulation = Simulation(pilot, channel, **capture)
    if encoding.step and args.gain_db is None:
        room = 1 - encoding.step - abs(channel.dc_offset)
        if room <= 0:
            raise InputError(f"--dc-offset is past the full scale of {encoding.name}; keep it under 1")
        simulation = Simulation(
            pilot, replace(channel, gain=gain * room / simulation.likely_peak()), **capture
        )
    for doubt in simulation.doubts():
        warn(doubt)

    path = _write(args, simulation, encoding.name)
    print(
        f"wrote {path}: {simulation.length:,} samples at {format_quantity(simulation.sample_rate, 'S/s', 9)}"
        f"{', undersampled' if simulation.undersampled else ''}, "
        f"{'no noise' if channel.snr_db is None else f'SNR {channel.snr_db:g} dB'}"
    )
    return DONE


def _write(args: argparse.Namespace, simulation: Simulation, datatype: str) -> Path:
    from ddsdr.io.samples.sigmf_writer import write_recording
    from ddsdr.io.samples.wav_writer import names_wav, write_wav
    from ddsdr.simulation.truth import truth

    channel, chunks, rate = simulation.channel, _with_progress(simulation), simulation.sample_rate
    output: dict[str, Any] = {
        "datatype": datatype,
        "inputs": input_paths(args.pilot),
        "force": args.force,
        "length": simulation.length,
    }
    if names_wav(args.output):
        comment = json.dumps({"ddsdr:truth": truth(simulation)})
        return write_wav(args.output, chunks, rate, description=comment, **output)
    return write_recording(
        args.output,
        chunks,
        rate,
        carrier=None if channel.carrier is None else channel.carrier - channel.frequency_offset,
        description=f"Simulated capture of {simulation.pilot.name or 'a pilot'}",
        extension={"truth": truth(simulation)},
        **output,
    )


def _with_progress(simulation: Simulation) -> Iterator[Array]:
    from tqdm import tqdm

    with tqdm(total=simulation.length, unit="S", unit_scale=True, delay=2, leave=False, disable=None) as bar:
        for chunk in simulation:
            yield chunk
            bar.update(len(chunk))


def _parts(form: str, types: tuple[Callable[[str], complex], ...]) -> Callable[[str], tuple[complex, ...]]:
    """A reader of values with commas between. Those in the form's brackets may be left out."""
    least = form.partition("[")[0].count(",") + 1

    def parse(text: str) -> tuple[complex, ...]:
        parts = text.split(",")
        if not least <= len(parts) <= len(types):
            wanted = f"{least} to {len(types)}" if least < len(types) else least
            raise argparse.ArgumentTypeError(f"{text!r} is not {form}; give {wanted} values, with commas")
        return tuple(read(part) for read, part in zip(types, parts, strict=False))

    return parse


def _acceleration(text: str) -> float:
    return number(re.sub(r"m/s(\^?2|²)$", "", text))


def _dbc_per_hertz(text: str) -> float:
    return number(re.sub(r"(?i)dbc(/hz)?$", "", text))


def _hertz_per_second(text: str) -> float:
    return hertz(text.removesuffix("/s"))


def _seed(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= 18):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 up, of at most 18 digits")
    return int(text)


def _complex(text: str) -> complex:
    try:
        return complex(text.replace(" ", ""))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 0.02 or 0.02-0.01j") from None


# flag, Channel field, the parts of its value, their types, help
_EVENTS: tuple[tuple[str, str, str, tuple[Callable[[str], complex], ...], str], ...] = (
    (
        "--echo",
        "echoes",
        "DELAY,DOPPLER,DB[,RADIANS,M/S,M/S2,FROM,UNTIL]",
        (seconds, hertz, number, number, metres_per_second, _acceleration, seconds, seconds),
        "a further path, relative to the first, which may come and go",
    ),
    ("--tap", "taps", "DELAY,I+Qj", (seconds, _complex), "taps take the direct path's place"),
    ("--tone", "tones", "FREQUENCY,DB", (hertz, number), "a tone in the file, DB over the pilot"),
    ("--lost", "lost", "AT,COUNT", (seconds, count), "leave out COUNT samples, with no mark"),
    ("--burst", "bursts", "AT,DURATION,DB", (seconds, seconds, number), "added noise, DB over the noise"),
    ("--fade", "fades", "AT,DURATION,DB", (seconds, seconds, number), "all paths drop by DB"),
)
