"""Run every benchmark, or those named (`python -m benchmarks search`), and print a Markdown table.

`trust` has a table of its own, which comes last, and takes the options that follow its name.
"""

from __future__ import annotations

import importlib
import pkgutil
import sys
from itertools import takewhile

import benchmarks


def main(arguments: list[str]) -> int:
    names = list(takewhile(lambda argument: not argument.startswith("-"), arguments))
    options = arguments[len(names) :]
    modules = [module.name for module in pkgutil.iter_modules(benchmarks.__path__)]
    known = [name.removeprefix("bench_") for name in modules if name.startswith("bench_")]
    if set(names) - set(known) or (options and "trust" not in names):
        print(f"choose benchmarks from: {', '.join(known)}", file=sys.stderr)
        return 2
    timed = [name for name in names or known if name != "trust"]
    if timed:
        print("| work | baseline | ddsdr |\n|---|---|---|")
    for name in timed:
        for result in importlib.import_module(f"benchmarks.bench_{name}").measure():
            print("|", " | ".join(result), "|", flush=True)
    if "trust" in (names or known):
        if timed:
            print()
        importlib.import_module("benchmarks.bench_trust").main(options)
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
