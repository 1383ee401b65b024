"""Run one command over several captures, so that a bad one does not lose the others."""

from __future__ import annotations

import argparse
import os
import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ddsdr.cli import BAD_INPUT, DONE, INTERRUPTED
from ddsdr.cli.options.capture import add_join_option
from ddsdr.cli.options.common import input_paths, pilot_from, pilot_or_scenario
from ddsdr.cli.options.parallel import add_parallel_options
from ddsdr.errors import DdsdrWarning, InputError
from ddsdr.measure.stream.interrupts import interrupt_deferred

if TYPE_CHECKING:
    from ddsdr.measure.inputs.options import Setup
    from ddsdr.measure.inputs.source import Source
    from ddsdr.measure.tracking import Run
    from ddsdr.model.arrays import Array

_PAIR_SUFFIXES = (".sigmf-meta", ".sigmf-data")


@dataclass
class CaptureJob:
    """One capture, and all that a worker needs to process it."""

    capture: str  # as the user named it
    path: str | list[str]  # as a worker finds it; a list names the parts of one recording
    args: argparse.Namespace
    setup: Setup
    outputs: dict[str, Path]  # by the name of the flag; none of them is an input that the flags name
    progress: bool
    stop_file: Path | None = None
    others: Sequence[Setup] = ()  # further pilots

    def stop_asked(self) -> bool:
        return self.stop_file is not None and self.stop_file.exists()

    def open(self, channel: int | None = None) -> AbstractContextManager[Source]:
        """By default the channel that the flags name."""
        from ddsdr.io.samples.recording import Recording, open_recording
        from ddsdr.measure.inputs.source import open_channels

        def open_channel(index: int) -> Recording:
            flags = {name: getattr(self.args, name) for name in keywords if name in self.args}
            flags |= {"channel": index, "real_channels": self.setup.is_sound}
            return open_recording(self.path, **flags)

        keywords = open_recording.__kwdefaults__ or {}
        return open_channels(self.capture, open_channel, channel or self.args.channel or 0, self.setup)

    def read_through(self, run: Run, on_rows: Callable[[Array], object] = lambda rows: None) -> None:
        """Take `run` to the capture's end behind a progress bar, or until the job is asked to stop."""
        from ddsdr.experiments.progress import progress_bar

        def after_chunk(samples: int) -> None:
            bar.update(samples)
            if self.stop_asked():
                raise KeyboardInterrupt

        with progress_bar(run.source.measured.length or 0, "S", self.progress) as bar:
            bar.unit_scale = True
            run.through(on_rows, after_chunk)


@dataclass
class JobResult:
    status: int
    result: dict[str, Any] | None = None
    error: str | None = None
    warnings: list[str] = field(default_factory=list)


def add_captures_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "captures",
        nargs="+",
        metavar="CAPTURE",
        help="a SigMF, raw, WAV, .npy or .mat recording, or - for standard input; several are taken in turn",
    )
    add_join_option(parser)
    add_parallel_options(parser)


def setup_from(args: argparse.Namespace, allowed: type | None = None) -> Setup:
    """The one pilot and the options that the flags give, of all or of those `allowed`."""
    from ddsdr.measure.inputs.options import MeasureOptions, Setup

    allowed = allowed or MeasureOptions
    options = {name: value for name, value in _options_from(args).items() if name in allowed.__annotations__}
    return Setup(pilot_from(args), options, allowed, pilot_name=args.pilot)


def _setups_from(args: argparse.Namespace) -> list[Setup]:
    from ddsdr.measure.inputs.pilot_sets import setups_for

    if isinstance(args.pilot, str):
        return [setup_from(args)]
    return setups_for(args.pilot, _options_from(args), partial(pilot_or_scenario, args=args))


def _options_from(args: argparse.Namespace) -> dict[str, object]:
    """A flag is passed on if an option has its name."""
    from ddsdr.measure.inputs.options import MeasureOptions

    return {name: getattr(args, name, None) for name in MeasureOptions.__annotations__}


def plan_jobs(args: argparse.Namespace, suffixes: dict[str, str]) -> list[CaptureJob]:
    """One job a capture, with every output checked before any work is done.

    `suffixes` maps each output flag to the ending of its files when the flag names a folder.
    """
    from ddsdr.io.atomic import refuse_overwrite
    from ddsdr.plot.picture_file import check_picture_path

    setups = _setups_from(args)
    named = _distinct(args.captures)
    files_of = {named[0]: named} if args.join else {capture: [capture] for capture in named}
    captures = list(files_of)
    alone = len(captures) == 1
    if "-" in named and (len(named) > 1 or args.scheduler):
        raise InputError("standard input (-) must be the only capture, and cannot go to a cluster")
    pilots = [setup.pilot_name or "" for setup in setups]
    inputs = [path for name in (*named, *pilots) if name != "-" for path in input_paths(name)]
    inputs += [args.calibration] if args.calibration else []
    targets = {flag: getattr(args, flag) for flag in suffixes if getattr(args, flag) is not None}
    for flag, target in targets.items():
        if target in ("", "-"):
            raise InputError(f"--{flag.replace('_', '-')} needs the name of a file, not {target!r}")
    folders = {flag for flag, target in targets.items() if not alone or _is_folder(target)}
    for flag in folders:
        if Path(targets[flag]).suffix and not _is_folder(targets[flag]):
            raise InputError(
                f"with several captures --{flag.replace('_', '-')} names a folder, and '{targets[flag]}' "
                "looks like a file; leave its extension off, or end it in /"
            )

    progress = not getattr(args, "quiet", False) and (alone or args.workers == 1) and not args.scheduler
    jobs = []
    for capture, name in zip(captures, _names(captures), strict=True):
        outputs = {
            flag: Path(target, name + suffixes[flag]) if flag in folders else Path(target)
            for flag, target in targets.items()
        }
        if len({path.resolve() for path in outputs.values()}) < len(outputs):
            raise InputError("two outputs have the same name; give each its own")
        for path in outputs.values():
            refuse_overwrite(path, inputs)
        if "plot" in outputs:
            check_picture_path(outputs["plot"])
        files = files_of[capture]
        if args.scheduler:  # its workers have a working folder of their own
            files = [os.path.abspath(file) for file in files]
            outputs = {flag: path.absolute() for flag, path in outputs.items()}
        jobs.append(CaptureJob(capture, files, args, setups[0], outputs, progress, others=setups[1:]))
    for flag, target in targets.items():
        if flag in folders:
            Path(target).mkdir(parents=True, exist_ok=True)
        elif not Path(target).parent.is_dir():
            raise InputError(f"cannot write '{target}': there is no folder '{Path(target).parent}'; make it")
    return jobs


def _is_folder(target: str) -> bool:
    return target.endswith(("/", os.sep)) or os.path.isdir(target)


def run_captures(
    work: Callable[[CaptureJob], JobResult],
    jobs: Sequence[CaptureJob],
    show: Callable[[CaptureJob, JobResult, bool], None],
) -> int:
    """Call `show(job, outcome, is one of several)` for each, in order. The status is the worst of them."""
    args = jobs[0].args
    if len(jobs) == 1 and not args.scheduler:
        outcome = work(jobs[0])
        show(jobs[0], outcome, False)
        if outcome.error:
            raise InputError(outcome.error)
        if outcome.status == INTERRUPTED:
            raise KeyboardInterrupt
        return outcome.status

    workers = min(args.workers, len(jobs))
    if workers == 1:
        return _run_several(work, jobs, show, workers)
    # Worker processes ignore Ctrl-C. A file tells them to stop, so that each can keep its rows so far.
    with tempfile.TemporaryDirectory(prefix="ddsdr-") as folder:
        stop_file = Path(folder, "stop")
        with interrupt_deferred(stop_file.touch):
            return _run_several(work, [replace(job, stop_file=stop_file) for job in jobs], show, workers)


def _run_several(
    work: Callable[[CaptureJob], JobResult],
    jobs: Sequence[CaptureJob],
    show: Callable[[CaptureJob, JobResult, bool], None],
    workers: int,
) -> int:
    from ddsdr.experiments.parallel import run_jobs

    status = DONE
    outcomes = run_jobs(partial(_guarded, work), jobs, workers=workers, scheduler=jobs[0].args.scheduler)
    for outcome, job in zip(outcomes, jobs, strict=True):
        for message in outcome.warnings:
            print(f"ddsdr: warning: {job.capture}: {message}", file=sys.stderr)
        if outcome.result or outcome.error:
            show(job, outcome, len(jobs) > 1)
        if outcome.error:
            print(f"ddsdr: error: {job.capture}: {outcome.error}", file=sys.stderr)
        if outcome.status == INTERRUPTED and not job.stop_asked():
            raise KeyboardInterrupt
        status = max(status, outcome.status)
    return status


def _guarded(work: Callable[[CaptureJob], JobResult], job: CaptureJob) -> JobResult:
    if job.stop_asked():
        return JobResult(INTERRUPTED)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DdsdrWarning)
        try:
            outcome = work(job)
        except KeyboardInterrupt:
            outcome = JobResult(INTERRUPTED)
        except (InputError, OSError) as error:
            outcome = JobResult(BAD_INPUT, error=str(error))
        except Exception as error:  # whatever this file set off, the other files are still worth doing
            outcome = JobResult(BAD_INPUT, error=f"unexpected {error!r}; run this capture alone to see more")
    outcome.warnings = list(dict.fromkeys(str(warning.message) for warning in caught))
    return outcome


def _distinct(captures: Sequence[str]) -> list[str]:
    """A shell's wildcard gives both files of a SigMF pair, which are one capture."""
    first: dict[str, str] = {}
    for capture in captures:
        stem, suffix = os.path.splitext(capture)
        first.setdefault(os.path.abspath(stem if suffix in _PAIR_SUFFIXES else capture), capture)
    return list(first.values())


def _names(captures: Sequence[str]) -> list[str]:
    """A file name for each capture's results: its stem, or as much more of its path as sets it apart."""
    paths = [Path(os.path.abspath("stdin" if capture == "-" else capture)) for capture in captures]
    common = os.path.commonpath([path.parent for path in paths])
    for name_of in (
        lambda path: path.stem,
        lambda path: "_".join(path.with_suffix("").relative_to(common).parts),
        lambda path: "_".join(path.relative_to(common).parts),
    ):
        names = [name_of(path) for path in paths]
        name, uses = Counter(name.casefold() for name in names).most_common(1)[0]
        if uses == 1:
            return names
    raise InputError(f"two captures would both write results named '{name}'; rename one")
