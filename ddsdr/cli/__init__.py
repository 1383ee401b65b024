"""The `ddsdr` command. Each subcommand is a module with `configure(parser)` and `run(args) -> int`."""

from __future__ import annotations

import argparse
import atexit
import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

from ddsdr import __version__
from ddsdr.errors import NO_ROOM, DdsdrWarning, InputError

DONE, NOT_FOUND, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130

COMMANDS = {
    "demo": "follow a simulated walker with a radar, from design to picture",
    "design": "design a pilot from a scenario file",
    "pilot": "write a standard pilot: GPS, codes, Zadoff-Chu, chirp, LTE, 5G NR, Wi-Fi",
    "export": "write a pilot at a transmitter's rate, datatype and length",
    "analyze": "show what one or more pilots can do",
    "simulate": "write a capture with a known delay and Doppler",
    "info": "describe a recording",
    "acquire": "search a capture for a pilot",
    "estimate": "estimate delay and Doppler through a capture, window by window",
    "profile": "show the channel: power by delay, frequency response, delay spread and paths",
    "calibrate": "store the hardware's delay and frequency response, from a loopback capture",
    "locate": "find distances and positions between radios that share no clock",
    "pareto": "sweep the trade between delay and Doppler accuracy",
    "montecarlo": "measure the estimator's errors against the bounds",
    "reproduce": "compute the paper's four figures and compare",
    "gnuradio": "install, check or export the GNU Radio blocks",
}


class Parser(argparse.ArgumentParser):
    """Gives one-line errors, and takes `-2kHz` as a value, not as a flag."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        kwargs.setdefault("allow_abbrev", False)  # a new flag would break scripts that abbreviate
        super().__init__(*args, **kwargs)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'")

    def _parse_optional(self, arg_string: str) -> Any:
        if arg_string[:1] == "-" and arg_string[1:].lstrip(".")[:1].isdigit():
            return None
        return super()._parse_optional(arg_string)


def build_parser(chosen: str | None) -> Parser:
    """The parser, with only the `chosen` command's module imported, so that help is quick."""
    parser = Parser(
        prog="ddsdr",
        description="Measure delay and Doppler with a software-defined radio. Start with 'ddsdr demo'.",
        epilog="Quantities take units: 5e6, 5M, '5 MHz', 10ns. "
        "Exit status: 0 done, 1 pilot not found, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"ddsdr {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        if name == chosen:
            module = importlib.import_module(f"ddsdr.cli.commands.{name}")
            module.configure(command)
            command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    if argv is None:
        # Collecting garbage among the objects of SciPy and numba, at the start and the end, costs 0.3 s.
        gc.set_threshold(20_000)
        atexit.register(gc.freeze)
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would spin against ours
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # µ and χ on a console that lacks them
    with warnings.catch_warnings():
        warnings.simplefilter("default", DdsdrWarning)
        warnings.showwarning = _show_warning
        try:
            with _whole_output():
                args = build_parser(arguments[0]).parse_args(arguments)
                return int(args.run(args))
        except InputError as error:
            return _fail(str(error))
        except BrokenPipeError:
            return DONE
        except OSError as error:
            name = error.filename or ("standard output" if error.errno in NO_ROOM else None)
            return _fail(f"{name}: {error.strerror}" if name else str(error))
        except MemoryError:
            return _fail("out of memory; ask for fewer periods, harmonics or a narrower Doppler span")
        except KeyboardInterrupt:
            print("ddsdr: interrupted", file=sys.stderr)
            return INTERRUPTED


@contextmanager
def _whole_output() -> Iterator[None]:
    """All that is printed arrives, or OSError is raised. Unbuffered, Python lets a short write pass."""
    original = sys.stdout
    if isinstance(getattr(original, "buffer", None), io.FileIO):
        text: dict[str, Any] = {"encoding": original.encoding, "errors": original.errors}
        sys.stdout = open(original.fileno(), "w", buffering=1, closefd=False, **text)  # noqa: SIM115
    try:
        yield
    finally:
        used, sys.stdout = sys.stdout, original
        try:
            if used is not None:
                used.flush()
        except OSError:
            with suppress(OSError):  # or the flush at exit fails too
                os.dup2(os.open(os.devnull, os.O_WRONLY), used.fileno())
            raise


def _fail(message: str) -> int:
    print(f"ddsdr: error: {message}", file=sys.stderr)
    return BAD_INPUT


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"ddsdr: warning: {message}", file=sys.stderr)
