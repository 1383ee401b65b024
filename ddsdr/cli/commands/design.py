"""`ddsdr design`: from a scenario file to a pilot file, and what to expect of the pilot."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from ddsdr.cli import DONE
from ddsdr.cli.options.export import add_export_options, check_output_from, describe_written, write_from
from ddsdr.errors import InputError, warn
from ddsdr.units import format_quantity

if TYPE_CHECKING:
    from ddsdr.model.pilot import Pilot
    from ddsdr.model.scenario import Scenario

_EXAMPLE = """\
A scenario to start from; docs/reference/scenarios.md has every key:

  radio: pluto
  carrier: 2.45 GHz
  bandwidth: 16 MHz
  job: {max_range: 50 m, max_speed: 2 m/s, update_rate: 100 Hz}

With a radio, -o NAME also writes NAME-tx in the transmitter's format."""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scenario", metavar="SCENARIO", help="a YAML file: the radio and the job, or the link and its prior"
    )
    add_export_options(parser, required=False)
    parser.add_argument(
        "--gnuradio-block", metavar="FILE.py", help="also write the pilot as a stand-alone GNU Radio block"
    )
    parser.add_argument(
        "--site",
        metavar="FILE",
        help="in place of -o: write a pilot for each sender in this site, for 'locate'",
    )
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = _EXAMPLE


def run(args: argparse.Namespace) -> int:
    from ddsdr.cli.design_report import derived_keys, pilot_report
    from ddsdr.cli.radio_commands import measures_live
    from ddsdr.design import design_pilot
    from ddsdr.experiments.progress import progress_bar
    from ddsdr.io.pilots.scenarios import load_scenario, scenario_paths
    from ddsdr.model.radio_limits import warn_of_gaps

    scenario = load_scenario(args.scenario)
    inputs = scenario_paths(args.scenario)
    if args.site is not None:
        from ddsdr.cli.site_pilots import design_for_site

        _warn_of_idle_notches(scenario)
        return design_for_site(args, scenario, inputs)
    _check_outputs(args, scenario, inputs)
    _warn_of_idle_notches(scenario)
    if scenario.radio is not None:
        warn_of_gaps(scenario, streaming=measures_live(scenario))
    if scenario.reasons:  # now, because they explain a design that fails
        print("\n".join(derived_keys(scenario)), end="\n\n", flush=True)
    with progress_bar(None, " steps", True) as bar:
        bar.set_description_str("designing", refresh=False)
        pilot = design_pilot(scenario, on_step=bar.update)
        paragraphs = pilot_report(pilot, scenario, bar.update)
    paragraphs += _write(args, pilot, scenario, inputs)
    print("\n\n".join("\n".join(lines) for lines in paragraphs))
    return DONE


def _check_outputs(args: argparse.Namespace, scenario: Scenario, inputs: list[Path]) -> None:
    from ddsdr.io.atomic import check_output
    from ddsdr.io.pilots.radio_files import transmit_name
    from ddsdr.io.samples.sigmf_writer import check_pair
    from ddsdr.io.samples.wav_writer import names_wav
    from flowgraph_blocks.export import block_path

    check_output_from(args, inputs)
    if args.gnuradio_block is not None:
        check_output(block_path(args.gnuradio_block), inputs)
    if args.output is not None and scenario.radio is not None:
        if names_wav(args.output):
            raise InputError(
                "a WAV file cannot carry the job to 'estimate'; give -o a name without .wav. "
                "With 'radio: sound-card', NAME-tx.wav is written too"
            )
        name = transmit_name(args.output, scenario.radio.transmitter)
        (check_output if names_wav(name) else check_pair)(name, inputs, force=args.force)


def _write(args: argparse.Namespace, pilot: Pilot, scenario: Scenario, inputs: list[Path]) -> list[list[str]]:
    """Write what the flags ask for. Gives the report's last paragraphs."""
    from ddsdr.cli.radio_commands import radio_commands
    from ddsdr.io.pilots.files import write_pilot
    from ddsdr.io.pilots.radio_files import radio_format, transmit_name
    from ddsdr.model.scenario import radio_settings
    from flowgraph_blocks.export import export_block

    written, commands = [], []
    if args.output is not None:
        path = write_from(args, pilot, inputs)
        written.append(describe_written(path))
        if scenario.radio is not None:
            sender = radio_settings(scenario)[0]
            form = radio_format(pilot, sender.radio, sender.rate)
            form["backoff_db"] += args.backoff_db
            name = transmit_name(args.output, sender.radio)
            sent = write_pilot(name, pilot, **form, inputs=inputs, force=args.force)
            written.append(describe_written(sent))
            commands = [radio_commands(scenario, path, sent)]
    if args.gnuradio_block is not None:
        written.append(f"Wrote {export_block(pilot, args.gnuradio_block, inputs=inputs)}")
    also = " and get the radios' commands" if scenario.radio else ""
    return [written or [f"Nothing was written; add -o NAME to keep this pilot{also}."], *commands]


def _warn_of_idle_notches(scenario: Scenario) -> None:
    for low, high in scenario.notches:
        if low >= scenario.bandwidth / 2 or high <= -scenario.bandwidth / 2:
            warn(
                f"the notch from {format_quantity(low, 'Hz', 6)} to {format_quantity(high, 'Hz', 6)} lies "
                "outside the band and empties nothing; give notches as offsets from the carrier"
            )
