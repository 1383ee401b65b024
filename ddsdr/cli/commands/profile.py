"""`ddsdr profile`: the channel's power-delay profile, frequency response, delay spread and paths."""

from __future__ import annotations

import argparse
import json
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ddsdr.cli import DONE, NOT_FOUND
from ddsdr.cli.captures import CaptureJob, JobResult, add_captures_argument, plan_jobs, run_captures
from ddsdr.cli.options.common import number
from ddsdr.cli.options.receiver import add_receiver_options
from ddsdr.cli.options.reference import add_reference_options
from ddsdr.errors import InputError, warn

if TYPE_CHECKING:
    from ddsdr.io.results.rows import RowWriter
    from ddsdr.measure.profiling import Profile

_OUTPUTS = {
    "output": ".csv",
    "summary": ".json",
    "arrays": ".npz",
    "plot": ".png",
    "impulse_response": ".sigmf-meta",
}
_OWN_HELP = {
    "paths": "resolve at most N paths (default: 12)",
    "interval": "also give a profile for every T",
    "coherent_periods": "--interval, said in periods",
    "first_path": "list the paths by delay, not by strength",
    "channel": "the channel to measure (default: 0, and all for --impulse-response)",
    "remove_clutter": argparse.SUPPRESS,
    "bursts": argparse.SUPPRESS,
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "With several captures, the options that write a file name folders. Exit status 1 means that "
        "the pilot was not found. Example: ddsdr profile capture --pilot pilot --plot room.png"
    )
    add = parser.add_argument
    add("--json", action="store_true", help="print one line of JSON for each capture")
    add("--summary", metavar="FILE", help="write that JSON to a file")
    add("-o", "--output", metavar="FILE", help="write a table to a .csv, .jsonl or .npy file")
    add(
        "--table",
        choices=("profile", "response", "paths", "spread"),
        help="what -o writes: power by delay, gain by frequency, a row for each path, or one row of figures "
        "(default: profile, or spread with --interval)",
    )
    add(
        "--arrays", metavar="FILE", help="write the profile, the response and the maps to a .npz or .mat file"
    )
    add(
        "--impulse-response",
        metavar="FILE",
        help="write each channel's impulse response to a .wav, .npy, .mat or .sigmf-meta file; "
        "for sound it is real, at the capture's rate",
    )
    add(
        "--plot",
        metavar="FILE",
        help="draw the profile, and range against time and Doppler: .png, .svg or .pdf",
    )
    add(
        "--dynamic-range-db",
        type=number,
        metavar="X",
        help="power further below the profile's peak does not count, 10 to 50 (default: 40)",
    )
    add("--quiet", action="store_true", help="show no progress and no report")
    add_receiver_options(parser)
    add_reference_options(parser)
    add_captures_argument(parser)
    parser.set_defaults(channel=None)
    for action in parser._actions:
        action.help = _OWN_HELP.get(action.dest, action.help)


def run(args: argparse.Namespace) -> int:
    from ddsdr.measure.profiling import LISTED_PATHS, USUAL_DYNAMIC_RANGE_DB

    args.paths = args.paths or LISTED_PATHS
    if args.dynamic_range_db is None:
        args.dynamic_range_db = USUAL_DYNAMIC_RANGE_DB
    if args.table and not args.output:
        raise InputError("--table chooses what -o writes; add -o FILE")
    jobs = plan_jobs(args, _OUTPUTS)
    for flag, endings in (("output", (".csv", ".jsonl", ".npy")), ("arrays", (".npz", ".mat"))):
        if (path := jobs[0].outputs.get(flag)) and path.suffix.lower() not in endings:
            raise InputError(
                f"cannot write '{path}' with --{flag}: -o takes .csv, .jsonl or .npy, --summary takes .json, "
                "and --arrays takes .npz or .mat"
            )
    return run_captures(_profile, jobs, _show)


class _Files(ExitStack):
    """The table and the arrays, which take each interval as it ends."""

    def __init__(self, job: CaptureJob, inputs: list[Path]) -> None:
        from ddsdr.io.results.profiles import ArrayArchive

        super().__init__()
        self._job, self._inputs = job, inputs
        self._writer: RowWriter | None = None
        self._archive = None
        if "arrays" in job.outputs:
            self._archive = self.enter_context(ArrayArchive(job.outputs["arrays"], inputs))
        self._by_interval = bool(job.args.interval or job.args.coherent_periods)
        self.summaries: list[dict[str, Any]] = []

    def add_interval(self, part: Profile) -> None:
        self._add_rows(part)
        if self._archive is not None:
            self._archive.add_interval(part.summary["time_s"], part.arrays)
        if self._job.args.json or "summary" in self._job.outputs:
            self.summaries.append(part.summary)

    def add_whole(self, whole: Profile) -> None:
        if self._writer is None:
            self._add_rows(whole)
        if self._archive is not None:
            self._archive.write(whole.arrays)

    def _add_rows(self, part: Profile) -> None:
        from ddsdr.io.results.profiles import table_rows
        from ddsdr.io.results.rows import choose_format, open_results

        if (path := self._job.outputs.get("output")) is None:
            return
        table = self._job.args.table or ("spread" if self._by_interval else "profile")
        rows = table_rows(table, part.summary, part.arrays)
        if self._writer is None:
            opened = open_results(path, choose_format(path, None), rows[:0], inputs=self._inputs)
            self._writer = self.enter_context(opened)
        self._writer.write(rows)


def _profile(job: CaptureJob) -> JobResult:
    from ddsdr.experiments.progress import progress_bar
    from ddsdr.io.atomic import atomic_path, check_output
    from ddsdr.io.results.impulse_responses import check_impulse_response_path
    from ddsdr.measure.profiling import profile_source

    def after_chunk(samples: int) -> None:
        bar.update(samples)
        if job.stop_asked():
            raise KeyboardInterrupt

    with job.open() as source, _Files(job, inputs := source.measured.paths) as files:
        for flag, path in job.outputs.items():
            (check_impulse_response_path if flag == "impulse_response" else check_output)(path, inputs)
        channels = getattr(source.measured, "channels", 1)
        with progress_bar(source.measured.length or 0, "S", job.progress) as bar:
            bar.unit_scale = True
            whole = profile_source(
                source, job.setup, job.args.dynamic_range_db, files.add_interval, after_chunk
            )
        if whole.detected:
            files.add_whole(whole)
    if "impulse_response" in job.outputs and whole.detected:
        whole.summary["impulse_response_start_s"] = _write_impulse_responses(job, whole, channels, inputs)
    summary = whole.summary | ({"intervals": files.summaries} if files.summaries else {})
    if "summary" in job.outputs:
        with atomic_path(job.outputs["summary"], inputs) as temporary:
            temporary.write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
    if "plot" in job.outputs and whole.detected:
        from ddsdr.plot.picture_file import save_picture
        from ddsdr.plot.profile import plot_profile

        save_picture(plot_profile(whole), job.outputs["plot"], inputs)
    return JobResult(DONE if whole.detected else NOT_FOUND, summary)


def _write_impulse_responses(job: CaptureJob, own: Profile, channels: int, inputs: list[Path]) -> float:
    """Of all the capture's channels but a reference, unless one was chosen. Returns the first tap's delay."""
    from ddsdr.io.results.impulse_responses import write_impulse_response
    from ddsdr.measure.profiling import impulse_of, profile_source
    from ddsdr.measure.sounding.impulse import side_by_side

    responses = [impulse_of(own)]
    is_alone = job.args.channel is not None or job.capture == "-"
    for channel in [] if is_alone else sorted(set(range(1, channels)) - {job.setup.reference_channel}):
        with job.open(channel) as source:
            other = profile_source(source, job.setup, job.args.dynamic_range_db, None)
        if not other.detected:
            warn(f"the impulse response of channel {channel} is left at zero: {other.summary['failure']}")
        responses.append(
            impulse_of(other) if other.detected else responses[0]._replace(taps=0 * responses[0].taps)
        )
    joined = side_by_side(responses, None if own.summary["played_once"] else job.setup.period)
    write_impulse_response(job.outputs["impulse_response"], joined.taps, joined.rate, joined.start, inputs)
    return joined.start


def _show(job: CaptureJob, outcome: JobResult, several: bool) -> None:
    from ddsdr.measure.sounding.text import profile_lines
    from ddsdr.measure.summaries.text import not_found

    if job.args.json:
        failed = {"capture": job.capture, "detected": False, "paths": [], "error": outcome.error}
        print(json.dumps(outcome.result or failed), flush=True)
    if outcome.result is None:
        return
    if outcome.status == NOT_FOUND:
        print(f"ddsdr: {not_found(outcome.result)}", file=sys.stderr)
    elif not (job.args.json or job.args.quiet):
        lines = profile_lines(outcome.result)
        print(*([job.capture, *(f"  {line}" for line in lines)] if several else lines), sep="\n", flush=True)
