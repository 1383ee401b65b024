"""`ddsdr estimate`: delay and Doppler through a capture, window by window."""

from __future__ import annotations

import argparse
import json
import sys

from ddsdr.cli import BAD_INPUT, DONE, INTERRUPTED, NOT_FOUND
from ddsdr.cli.captures import CaptureJob, JobResult, add_captures_argument, plan_jobs, run_captures
from ddsdr.cli.options.receiver import add_receiver_options
from ddsdr.cli.options.reference import add_reference_options
from ddsdr.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Rows go to standard output and a summary to standard error. With several captures, -o, --plot "
        "and --summary name folders. Example: ddsdr estimate capture --pilot pilot -o track.csv"
    )
    parser.add_argument(
        "--aligned",
        action="store_true",
        help="the capture starts on a period boundary: estimate each period by itself under the zero-mean "
        "prior, instead of acquiring and following",
    )
    parser.add_argument(
        "-o", "--output", metavar="FILE", help="write the rows to a .csv, .jsonl, .npy or .sigmf-meta file"
    )
    parser.add_argument(
        "--format",
        choices=("csv", "jsonl", "npy", "sigmf"),
        help="the rows' format (default: from the file's extension, else csv)",
    )
    parser.add_argument("--plot", metavar="FILE", help="draw the rows with ±2σ bands: .png, .svg or .pdf")
    parser.add_argument("--summary", metavar="FILE", help="write the summary as JSON too")
    parser.add_argument("--quiet", action="store_true", help="show no progress and no summary")
    add_receiver_options(parser, several_pilots=True)
    add_reference_options(parser)
    add_captures_argument(parser)


def run(args: argparse.Namespace) -> int:
    from ddsdr.io.results.rows import SUFFIXES, choose_format

    if args.output == "-":
        args.output = None
    ending = ".estimates.sigmf-meta" if args.format == "sigmf" else SUFFIXES[args.format or "csv"]
    jobs = plan_jobs(args, {"output": ending, "plot": ".png", "summary": ".json"})
    if args.output is None and (len(jobs) > 1 or args.scheduler):
        raise InputError("several captures, or a cluster, cannot share standard output; add -o FOLDER")
    args.format = choose_format(jobs[0].outputs.get("output"), args.format)
    return run_captures(_track, jobs, _show)


def _track(job: CaptureJob) -> JobResult:
    """Rows to their file as they come, then the summary and the plot."""
    from ddsdr.io.atomic import atomic_path, refuse_overwrite
    from ddsdr.io.results.annotations import describe_dataset
    from ddsdr.io.results.rows import open_results
    from ddsdr.io.samples.recording import Recording
    from ddsdr.measure.tracking import Run

    args, output = job.args, job.outputs.get("output")
    with job.open() as source:
        recording = source.measured
        assert isinstance(recording, Recording)
        inputs = recording.paths  # more than its name tells, for a collection or a named dataset
        for path in job.outputs.values():
            refuse_overwrite(path, inputs)
        run = Run(source, job.setup, *job.others, aligned=args.aligned, keep_bins="plot" in job.outputs)
        windows = {round(each.duration * recording.sample_rate) for each in run.samplings}
        if args.format == "sigmf" and len(windows) > 1:
            raise InputError(
                "these pilots' windows differ in length, and annotations have one; give an --interval that "
                "suits all, or another --format"
            )
        with open_results(
            output,
            args.format,
            run.template,
            inputs=inputs,
            metadata=describe_dataset(recording, output) if output and args.format == "sigmf" else None,
            window_samples=max(windows),
        ) as writer:
            job.read_through(run, writer.write)
            weak_but_valid = args.aligned and run.row_count and run.any_signal
            locked = any(summary.locked for summary in run.summaries)
            if run.stopped_by is not None and not (locked or weak_but_valid):
                raise run.stopped_by  # nothing worth keeping, so an older file of that name stays

    track = run.result()
    if "summary" in job.outputs:
        with atomic_path(job.outputs["summary"], inputs=inputs) as temporary:
            temporary.write_text(json.dumps(track.summary, indent=2) + "\n", encoding="utf-8")
    if "plot" in job.outputs:
        from ddsdr.plot.picture_file import save_picture
        from ddsdr.plot.tracks import plot_track

        save_picture(plot_track(track), job.outputs["plot"], inputs)

    if isinstance(run.stopped_by, KeyboardInterrupt):
        return JobResult(INTERRUPTED, track.summary)
    if run.stopped_by is not None:
        error = f"{run.stopped_by} (the {run.row_count:,} rows before it were kept)"
        return JobResult(BAD_INPUT, track.summary, error)
    return JobResult(DONE if track.detected else NOT_FOUND, track.summary)


def _show(job: CaptureJob, outcome: JobResult, several: bool) -> None:
    from ddsdr.measure.summaries.text import not_found, summary_lines

    if outcome.result is None:
        return
    if not job.args.quiet:
        heading, indent = ([job.capture], "  ") if several else ([], "")
        lines = [indent + line for line in summary_lines(outcome.result)]
        print(*heading, *lines, sep="\n", file=sys.stderr)
    if outcome.status == NOT_FOUND:
        print(f"ddsdr: {not_found(outcome.result)}", file=sys.stderr)
