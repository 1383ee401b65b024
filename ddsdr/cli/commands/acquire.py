"""`ddsdr acquire`: search a capture for a pilot."""

from __future__ import annotations

import argparse
import json

from ddsdr.cli import DONE, NOT_FOUND
from ddsdr.cli.captures import CaptureJob, JobResult, add_captures_argument, plan_jobs, run_captures
from ddsdr.cli.options.common import count
from ddsdr.cli.options.receiver import add_receiver_options
from ddsdr.cli.options.reference import add_reference_options


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Delays are taken at the capture's first sample. Exit status 1 means that no pilot was found. "
        "Example: ddsdr acquire capture --pilot pilot --max-doppler 10kHz"
    )
    parser.add_argument("--json", action="store_true", help="print one line of JSON for each capture")
    parser.add_argument(
        "--periods",
        type=count,
        metavar="N",
        help="periods to search in all: more find a weaker pilot (default: up to 64, and 10 ms)",
    )
    parser.add_argument(
        "--plot",
        metavar="FILE",
        help="draw the delay-Doppler map: .png, .svg or .pdf, or a folder for several captures",
    )
    add_receiver_options(parser, several_pilots=True)
    add_reference_options(parser)
    add_captures_argument(parser)


def run(args: argparse.Namespace) -> int:
    return run_captures(_search, plan_jobs(args, {"plot": ".png"}), _show)


def _search(job: CaptureJob) -> JobResult:
    from ddsdr.measure.searching import search_source

    with job.open() as source:
        found = search_source(
            source, [job.setup, *job.others], job.args.periods, keep_map="plot" in job.outputs
        )
    if "plot" in job.outputs:
        from ddsdr.plot.picture_file import save_picture
        from ddsdr.plot.search import plot_search

        save_picture(plot_search(found), job.outputs["plot"], source.measured.paths)
    return JobResult(DONE if found.detected else NOT_FOUND, found.summary)


def _show(job: CaptureJob, outcome: JobResult, several: bool) -> None:
    from ddsdr.measure.summaries.text import search_lines

    if job.args.json:
        failed = {"capture": job.capture, "detected": False, "paths": [], "error": outcome.error}
        print(json.dumps(outcome.result or failed), flush=True)
    elif outcome.result is not None:
        heading, indent = ([job.capture], "  ") if several else ([], "")
        print(*heading, *(indent + line for line in search_lines(outcome.result)), sep="\n", flush=True)
