"""`ddsdr export`: a pilot at a transmitter's rate, datatype and length."""

from __future__ import annotations

import argparse
import math
from typing import TYPE_CHECKING

from ddsdr.cli import DONE
from ddsdr.cli.options.common import add_pilot_format_options, input_paths, pilot_from
from ddsdr.cli.options.export import add_export_options, check_output_from, describe_written, write_from
from ddsdr.errors import InputError, require_positive

if TYPE_CHECKING:
    from ddsdr.model.pilot import Pilot
    from ddsdr.model.radios import Radio


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "pilot", metavar="PILOT", help="a ddsdr pilot, any recording of exactly one period, or a scenario"
    )
    parser.add_argument(
        "--radio",
        metavar="RADIO",
        help="take the rate, datatype, scale and least length from this transmitter: a name, or a YAML file",
    )
    add_pilot_format_options(parser)
    add_export_options(parser)
    parser.epilog = "Example: ddsdr export pilot --radio hackrf -o tx"


def run(args: argparse.Namespace) -> int:
    from ddsdr.io.pilots.radios import named_radio

    radio, files = (None, []) if args.radio is None else named_radio(args.radio)
    inputs = [*input_paths(args.pilot), *files]
    check_output_from(args, inputs)
    pilot = pilot_from(args)
    if radio is not None:
        _follow(radio, pilot, args)
    print(describe_written(write_from(args, pilot, inputs)))
    return DONE


def _follow(radio: Radio, pilot: Pilot, args: argparse.Namespace) -> None:
    """Fill in the flags from the radio. A rate, a back-off and a longer length may still be given."""
    from ddsdr.io.pilots.radio_files import radio_format
    from ddsdr.io.samples.wav_writer import names_wav
    from ddsdr.model.radios import Radios

    if not radio.datatype:
        raise InputError(f"the {radio.label} cannot transmit; give --radio the transmitter")
    if args.datatype is not None:
        raise InputError("--radio sets the datatype; leave out --datatype")
    if names_wav(args.output) != radio.sound:
        raise InputError(f"for the {radio.label}, give -o a name {'with' if radio.sound else 'without'} .wav")
    centre = args.frequency_offset or pilot.carrier
    radios, rate = Radios(radio, radio), pilot.receiver_rate
    if pilot.scenario is not None and pilot.scenario.radio and pilot.scenario.radio.transmitter == radio:
        radios = pilot.scenario.radio  # so that the rate is the one in the printed commands
    elif rate is not None and not radio.passes(radio.span(pilot.bandwidth, centre), rate):
        rate = None  # this pilot's edges were not emptied for this radio
    own = radios.transmitter_setting(pilot.bandwidth, centre, rate)
    periods = args.periods or 1
    if args.duration is not None:
        periods = math.ceil(require_positive("the duration", args.duration) / pilot.period * (1 - 1e-9))
    form = radio_format(pilot, radio, args.sample_rate or own.rate, periods)
    vars(args).update(form, backoff_db=form["backoff_db"] + args.backoff_db, duration=None)
