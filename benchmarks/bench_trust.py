"""How often ddsdr is wrong on seeded random links of many families.

    python -m benchmarks trust [--first N] [--count N] [--family NAME]
    python -m benchmarks trust --link N

wrong   A locked row or a stretch is over 6 stated errors off, or their RMS error is over twice the stated.
        For a handful of estimates that limit is raised, so that chance passes it once in 10,000 links.
silent  Wrong, and ddsdr gave no warning at all.
missed  Under 80% of the rows are locked, though a window's E/N0 is 17 dB or more.
vague   The rows' stated error is over 10 times the real one.
worse   The rows' error is over twice that of a plain correlator which is told the Doppler cell.
        That favours it on a chirp that comes in pulses or bursts, whose cell is hard to find.
        Radar, data bits and absent pilots are not compared.
failed  An error was raised, or the link took over 15 s of CPU time, where a third of a second is usual.

The truth is the strongest path or any within 2 dB of it, the direct path with `first_path`, or any target
of a radar. An analog filter's group delay and an oscillator's wander count as a part of the path. Paths lie
at least 0.7 resolution cells apart, since closer ones have no one right answer.
"""

from __future__ import annotations

import argparse
import signal
import sys
import traceback
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import FrameType

import ddsdr
from benchmarks.trust.families import FAMILIES, draw, family_of
from benchmarks.trust.link import Link
from benchmarks.trust.verdict import FAULTS, Verdict, measure

LINKS = 25 * len(FAMILIES)
MOST_SECONDS = 15.0
COLUMNS = ("links", FAULTS[0], "silent", *FAULTS[1:])


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks trust",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--first", type=int, default=0, help="the number of the first link")
    parser.add_argument("--count", type=int, default=LINKS, help=f"of links (default: {LINKS})")
    parser.add_argument(
        "--family", choices=FAMILIES, metavar="NAME", help="run only this one's links of those"
    )
    parser.add_argument("--link", type=int, metavar="N", help="describe this link and its result")
    args = parser.parse_args(arguments)
    if min(args.first, args.count, args.link or 0) < 0:
        parser.error("links are numbered and counted from 0")
    compile_receiver()
    if args.link is not None:
        link = draw(args.link)
        print(*description(args.link, link, measure(link)), sep="\n")
        return
    numbers = [n for n in range(args.first, args.first + args.count) if args.family in (None, family_of(n))]
    print(*report((number, verdict_on(number)) for number in numbers), sep="\n")


def compile_receiver() -> None:
    """Beforehand, so that it counts against no link's time."""
    pilot = ddsdr.m_sequence(5, 1e6)
    samples = ddsdr.simulate(pilot, snr_db=10, periods=64, sample_rate=4e6)
    ddsdr.estimate(samples, pilot, 4e6, coherent_periods=16)


def verdict_on(number: int) -> Verdict:
    if sys.stderr.isatty():
        print(f"link {number}", end="\r", file=sys.stderr)
    try:
        with time_limit(MOST_SECONDS):
            return measure(draw(number))
    except TimeoutError as error:
        return Verdict({"failed": [repr(error)]})


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Raise TimeoutError after so much CPU time, and say where. Windows has no such timer, and no limit."""

    def stop(_signal: int, frame: FrameType | None) -> None:
        calls = " > ".join(call.name for call in traceback.extract_stack(frame, limit=8))
        raise TimeoutError(f"over {seconds:g} s of CPU time, in {calls}")

    if not hasattr(signal, "setitimer"):
        yield
        return
    earlier = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, earlier)


def report(verdicts: Iterable[tuple[int, Verdict]]) -> list[str]:
    """A Markdown table of the counts, and a list of the links that have a fault."""
    counts, listed = {family: Counter[str]() for family in FAMILIES}, []
    for number, verdict in verdicts:
        is_silent = "wrong" in verdict.faults and not verdict.warnings
        counts[family_of(number)].update(["links", *verdict.faults, *["silent"] * is_silent])
        if verdict.faults:
            listed.append(f"- {number}, {family_of(number)}: {_faults(verdict)}")
    counts["all"] = sum(counts.values(), Counter())
    rows = [(family, *(str(count[name]) for name in COLUMNS)) for family, count in counts.items() if count]
    table = [f"| {' | '.join(row)} |" for row in [("family", *COLUMNS), *rows]]
    return [table[0], "|---" + "|--:" * len(COLUMNS) + "|", *table[1:], "", *listed]


def description(number: int, link: Link, verdict: Verdict) -> list[str]:
    capture = f"{len(link.samples):,} samples at {link.rate:g} S/s, E/N0 {link.en0_db:.1f} dB in a window"
    sections = {
        "link": [f"{number}, {family_of(number)}", *link.notes],
        "pilot": [repr(link.pilot)],
        "capture": [capture],
        "simulate": [f"{name} = {value!r}" for name, value in link.effects.items()],
        "track": [f"{name} = {value!r}" for name, value in link.options.items()],
        "warnings": verdict.warnings,
        "figures": verdict.figures,
        "faults": [_faults(verdict) or "none"],
    }
    return [
        f"{'' if n else name:10}{line}" for name, lines in sections.items() for n, line in enumerate(lines)
    ]


def _faults(verdict: Verdict) -> str:
    return "; ".join(f"{fault} ({'; '.join(reasons)})" for fault, reasons in verdict.faults.items())
