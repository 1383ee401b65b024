"""`ddsdr gnuradio`: install, check or export the GNU Radio blocks."""

from __future__ import annotations

import argparse
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from ddsdr.cli import BAD_INPUT, DONE
from ddsdr.cli.options.common import add_pilot_format_options, input_paths, pilot_or_scenario
from ddsdr.errors import InputError

if TYPE_CHECKING:
    from flowgraph_blocks.doctor import Finding
    from flowgraph_blocks.pythons import Python


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(metavar="ACTION", required=True)
    commands = {}
    for name, function, summary in (
        ("install", _install, "make the blocks appear in GNU Radio Companion, for the current user"),
        ("uninstall", _uninstall, "take the blocks out of GNU Radio Companion"),
        ("doctor", _doctor, "say why the blocks would not load, and what to type"),
        ("examples", _examples, "write the example flowgraphs, with a pilot and a recording for them"),
        ("export", _export, "write a pilot as one Python block that needs only NumPy and GNU Radio"),
    ):
        description = f"{summary[0].upper()}{summary[1:]}."
        commands[name] = actions.add_parser(name, help=summary, description=description)
        commands[name].set_defaults(action=function)
    examples, export = commands["examples"], commands["export"]
    examples.add_argument(
        "-o", "--output", default="ddsdr-examples", metavar="DIR", help="the folder (default: %(default)s)"
    )
    examples.add_argument("--force", action="store_true", help="replace examples that are there already")
    examples.add_argument(
        "--pilot",
        metavar="PILOT",
        help="write only flowgraphs that send and measure this pilot or scenario with its own radios",
    )
    export.add_argument("pilot", metavar="PILOT", help="a pilot file, or a scenario to design one from")
    export.add_argument(
        "-o", "--output", default="pilot_block.py", metavar="FILE", help="the block (default: %(default)s)"
    )
    add_pilot_format_options(export)


def run(args: argparse.Namespace) -> int:
    return int(args.action(args))


def _install(args: argparse.Namespace) -> int:
    from flowgraph_blocks.doctor import check_pythons, check_search_path
    from flowgraph_blocks.install import install, install_folder
    from flowgraph_blocks.pythons import probe

    ours, companion = _pythons()
    for finding in check_pythons(ours, companion):
        if finding.cure:
            raise InputError(_with_cure(finding))
    folder = install_folder(companion or ours)
    install(folder)
    print(f"Installed the blocks in {folder}.")
    searched = check_search_path(probe((companion or ours).executable), folder)
    if searched.cure:
        raise InputError(_with_cure(searched))
    print("Restart GNU Radio Companion and look under 'ddsdr'. 'ddsdr gnuradio examples' gives flowgraphs.")
    return DONE


def _uninstall(args: argparse.Namespace) -> int:
    from flowgraph_blocks.install import install_folder, uninstall

    ours, companion = _pythons()
    folder = install_folder(companion or ours)
    print(f"Removed the blocks from {folder}." if uninstall(folder) else f"No blocks are in {folder}.")
    return DONE


def _doctor(args: argparse.Namespace) -> int:
    from flowgraph_blocks.doctor import diagnose

    for finding in diagnose(*_pythons()):
        if finding.cure:
            print(f"FAIL  {_with_cure(finding)}")
            return BAD_INPUT
        print(f"ok    {finding.text}")
    return DONE


def _examples(args: argparse.Namespace) -> int:
    from flowgraph_blocks.examples import copy_examples, write_radio_flowgraphs

    folder = Path(args.output)
    if args.pilot is None:
        paths, first = copy_examples(folder, force=args.force), "loopback_qt.grc"
    else:
        pilot, inputs = pilot_or_scenario(args.pilot), input_paths(args.pilot)
        paths = write_radio_flowgraphs(folder, pilot, inputs, force=args.force)
        first = paths[-1].name
    for path in paths:
        print(f"Wrote {path}")
    print("They need the blocks, which 'ddsdr gnuradio install' adds once.")
    print(f"Start with: gnuradio-companion {shlex.quote(str(folder / first))}")
    return DONE


def _export(args: argparse.Namespace) -> int:
    from flowgraph_blocks.export import export_block

    pilot = pilot_or_scenario(args.pilot, args)
    print(f"Wrote {export_block(pilot, args.output, input_paths(args.pilot))}")
    return DONE


def _pythons() -> tuple[Python, Python | None]:
    """This Python, and Companion's if there is one."""
    from flowgraph_blocks.pythons import companion_python, probe

    companion = companion_python()
    return probe(sys.executable), probe(companion) if companion else None


def _with_cure(finding: Finding) -> str:
    return f"{finding.text}. Type:" + "".join(f"\n    {line}" for line in finding.cure)
