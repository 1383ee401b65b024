"""`ddsdr locate`: distances and positions between radios that share no clock."""

from __future__ import annotations

import argparse
import json
import sys
from pathlib import Path
from typing import NoReturn

from ddsdr.cli import DONE, NOT_FOUND
from ddsdr.cli.options.common import input_paths, metres_per_second, pilot_or_scenario
from ddsdr.cli.options.parallel import add_parallel_options
from ddsdr.cli.options.receiver import add_receiver_options
from ddsdr.cli.options.reference import add_carrier_option
from ddsdr.errors import InputError

_EXAMPLE = """\
A site to start from; docs/reference/locate.md has every key:

  nodes:
    a: {pilot: pilot-a, capture: heard-by-a}
    b: {pilot: pilot-b, capture: heard-by-b}

Start every recorder first, and then the transmitters one by one."""


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("site", metavar="SITE", help="a YAML file: what each node sends and records, and where it is")
    add("-o", "--output", type=Path, metavar="FILE", help="write the rows to a .csv, .jsonl or .npy file")
    add("--plot", type=Path, metavar="FILE", help="draw the distances, or a map: .png, .svg or .pdf")
    add("--json", action="store_true", help="print the summary as JSON")
    add_carrier_option(parser)
    add(
        "--propagation-speed",
        type=metres_per_second,
        metavar="V",
        help="in m/s, such as 343 for sound (default: the pilots', else c)",
    )
    add_receiver_options(parser)
    parser.conflict_handler = parser._optionals.conflict_handler = "resolve"
    add("--pilot", type=_no_pilot, help=argparse.SUPPRESS)
    add_parallel_options(parser)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = _EXAMPLE


def _no_pilot(_: str) -> NoReturn:
    raise argparse.ArgumentTypeError("the site file names each node's pilot; leave it out")


def run(args: argparse.Namespace) -> int:
    from ddsdr.experiments.progress import progress_bar
    from ddsdr.io.results.rows import open_results
    from ddsdr.io.samples.recording import open_recording
    from ddsdr.io.sites import load_site
    from ddsdr.network.locating import Plan
    from ddsdr.network.text import failure_lines, summary_lines
    from ddsdr.receiver.options import ReceiverOptions, given_options

    site, flags = load_site(args.site), vars(args)
    options = given_options({name: flags.get(name) for name in ReceiverOptions.__annotations__})
    reading = {name: flags[name] for name in open_recording.__kwdefaults__ or {} if name in flags}
    plan = Plan(site, lambda path: pilot_or_scenario(path, args), options, args.propagation_speed, reading)
    inputs = [Path(args.site), *plan.captures]
    inputs += [path for node in site.senders for path in input_paths(str(node.pilot))]
    file_format = _check_outputs(args, inputs)

    with progress_bar(len(site.recorders), " captures", True) as bar:
        result = plan.run(args.workers, args.scheduler, bar.update)
    summary = result.summary
    for line in [json.dumps(summary, indent=2)] if args.json else summary_lines(summary):
        print(line, flush=True)
    for line in failure_lines(summary):
        print(f"ddsdr: {line}", file=sys.stderr)
    if not summary["located"]:
        return NOT_FOUND  # nothing worth keeping, so older files of those names stay
    if args.output is not None:
        with open_results(args.output, file_format, result.rows[:0], inputs=inputs) as writer:
            writer.write(result.rows)
    if args.plot is not None:
        from ddsdr.plot.location import plot_location
        from ddsdr.plot.picture_file import save_picture

        save_picture(plot_location(result), args.plot, inputs)
    return DONE


def _check_outputs(args: argparse.Namespace, inputs: list[Path]) -> str:
    """Before the work begins. Gives the rows' format."""
    from ddsdr.io.atomic import check_output
    from ddsdr.io.results.rows import choose_format
    from ddsdr.plot.picture_file import check_picture_path

    if args.plot is not None:
        check_picture_path(args.plot)
        check_output(args.plot, inputs)
    if args.output is None:
        return ""
    check_output(args.output, inputs)
    if args.output.suffix.lower() not in (".csv", ".txt", ".jsonl", ".ndjson", ".npy"):
        raise InputError(f"cannot tell the format of '{args.output}'; end its name in .csv, .jsonl or .npy")
    return choose_format(args.output, None)
