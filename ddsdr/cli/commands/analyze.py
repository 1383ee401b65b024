"""`ddsdr analyze`: what one or more pilots can do, side by side."""

from __future__ import annotations

import argparse
import json
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ddsdr.cli import DONE
from ddsdr.cli.options.common import (
    add_pilot_format_options,
    count,
    hertz,
    input_paths,
    number,
    pilot_or_scenario,
    seconds_or_unknown,
)
from ddsdr.errors import InputError, require_decibels, require_positive, warn

if TYPE_CHECKING:
    from ddsdr.experiments.analysis import Analysis
    from ddsdr.model.pilot import Pilot

_ORDINARY = "ordinary"


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("pilots", nargs="+", metavar="PILOT", help="pilot files, or scenarios to design pilots from")
    add(
        "-o",
        "--plot",
        type=Path,
        metavar="FILE",
        help="draw spectrum, envelope, ambiguity and errors (.png, .pdf, .svg)",
    )
    add("--json", action="store_true", help="print JSON in SI units, not a table")
    add(
        "--versus-ordinary",
        action="store_true",
        help="design a pilot that the first one's rate holds without undersampling, and compare with that",
    )
    level = parser.add_mutually_exclusive_group().add_argument
    level(
        "--cn0",
        type=number,
        metavar="DB_HZ",
        help="every pilot's power over the noise density, for the bounds (default: from the first pilot's "
        "SNR, else from 20 dB in its band)",
    )
    level("--snr-db", type=number, metavar="DB", help="the SNR in each pilot's own band, in place of --cn0")
    add(
        "--draws", type=count, metavar="N", help="check the threshold by Monte Carlo: draws at each of 5 SNRs"
    )
    add("--seed", type=int, default=0, metavar="N", help="picks those draws (default 0)")
    add_pilot_format_options(parser)
    add = parser.add_argument_group("the receiver, for every pilot (default: each pilot's own)").add_argument
    add("--receiver-rate", type=hertz, metavar="RATE", help="the sample rate")
    add("--bandwidth", type=hertz, metavar="B", help="two-sided width of the ideal filter")
    add("--coherent-periods", type=count, metavar="M", help="periods in one estimate")
    add("--delay-std", type=seconds_or_unknown, metavar="TIME", help="the delay prior, or 'unknown'")
    add("--doppler-std", type=hertz, metavar="F", help="the Doppler prior")


def run(args: argparse.Namespace) -> int:
    from ddsdr.experiments.analysis import MOST_PILOTS, bandwidths_differ
    from ddsdr.experiments.analysis_report import analysis_report, gains_over, reports_table

    if (columns := len(args.pilots) + args.versus_ordinary) > MOST_PILOTS:
        raise InputError(f"{columns} pilots do not fit side by side; give up to {MOST_PILOTS}")
    if args.versus_ordinary and (args.bandwidth, args.coherent_periods) != (None, None):
        raise InputError(
            "--versus-ordinary compares two bandwidths over one window; leave out --bandwidth and "
            "--coherent-periods, and set them in the scenario"
        )
    if args.plot:
        from ddsdr.io.atomic import refuse_overwrite
        from ddsdr.plot.analysis import plot_analysis
        from ddsdr.plot.picture_file import check_picture_path, save_picture

        inputs = [path for name in args.pilots for path in input_paths(name)]
        check_picture_path(args.plot)
        refuse_overwrite(args.plot, inputs)
    pilots = [pilot_or_scenario(path, args) for path in args.pilots]
    paths, names, levels = list(args.pilots), _short_names(args.pilots), _snrs_db(pilots, args)
    if args.versus_ordinary:
        from ddsdr.design.ordinary import ordinary_pilot

        with _named(paths[0]):
            ordinary = ordinary_pilot(pilots[0], args.receiver_rate)
        levels.insert(0, levels[0] + 10 * math.log10(pilots[0].bandwidth / ordinary.bandwidth))
        pilots, paths, names = [ordinary, *pilots], [_ORDINARY, *paths], [_ORDINARY, *names]
    analyses = [_analyzed(*each, args) for each in zip(paths, pilots, levels, strict=True)]

    reports = [analysis_report(*pair) for pair in zip(names, analyses, strict=True)]
    if args.snr_db is not None and bandwidths_differ(analyses[args.versus_ordinary :]):
        warn(
            "the bandwidths differ, so at one SNR the wider pilots get more power; for equal power, "
            "give --cn0 in place of --snr-db"
        )
    else:
        for report in reports[1:]:
            report |= gains_over(reports[0], report)
    print(_as_json(reports) if args.json else reports_table(reports))
    if args.plot:
        save_picture(plot_analysis(analyses, names=names), args.plot, inputs)
    return DONE


def _snrs_db(pilots: list[Pilot], args: argparse.Namespace) -> list[float]:
    """Each pilot's SNR in its own band. Unless --snr-db gives it, all have one power and noise density."""
    from ddsdr.experiments.analysis import design_snr_db

    if args.snr_db is not None:
        return [args.snr_db] * len(pilots)
    bands = [pilot.bandwidth if args.bandwidth is None else args.bandwidth for pilot in pilots]
    bands_db = [10 * math.log10(require_positive("bandwidth", band)) for band in bands]
    if args.cn0 is not None:
        return [require_decibels("--cn0", args.cn0) - band_db for band_db in bands_db]
    return [design_snr_db(pilots[0]) + (bands_db[0] - band_db) for band_db in bands_db]


def _analyzed(path: str, pilot: Pilot, snr_db: float, args: argparse.Namespace) -> Analysis:
    from ddsdr.experiments.analysis import analyze_pilot

    changes = {name: getattr(args, name) for name in ("delay_std", "doppler_std")}
    changes = {name: None if std == "unknown" else std for name, std in changes.items() if std is not None}
    with _named(path):
        analysis = analyze_pilot(
            pilot,
            snr_db,
            prior=replace(pilot.prior, **changes),
            receiver_rate=args.receiver_rate,
            bandwidth=args.bandwidth,
            coherent_periods=args.coherent_periods,
            draws=args.draws or 0,
            seed=args.seed,
            progress=True,
        )
    if analysis.blind_spot:
        warn(
            f"{path}: at some sample timings the samples hardly change with the delay, so its delay "
            "bound is only a rough figure; raise --receiver-rate or use a designed pilot"
        )
    return analysis


@contextmanager
def _named(path: str) -> Iterator[None]:
    """Say which pilot an error is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _short_names(paths: list[str]) -> list[str]:
    stems = [re.sub(r"(?i)\.(sigmf(-meta|-data)?|ya?ml)$", "", Path(path).name) for path in paths]
    return stems if len(set(stems)) == len(stems) else paths


def _as_json(reports: list[dict[str, Any]]) -> str:
    """JSON has no infinity: a bound or threshold that is never met is null, and one always met is -999."""
    finite = {math.inf: None, -math.inf: -999.0}
    pilots = [
        {
            key: finite.get(value, value) if isinstance(value, float) else value
            for key, value in report.items()
        }
        for report in reports
    ]
    return json.dumps({"pilots": pilots}, indent=2, allow_nan=False)
