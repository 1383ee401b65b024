"""`ddsdr demo`: follow a simulated walker with a radar, from design to picture."""

from __future__ import annotations

import argparse
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from ddsdr.cli import DONE, NOT_FOUND
from ddsdr.cli.options.experiment import make_folder, seed
from ddsdr.cli.options.export import add_force_option
from ddsdr.errors import InputError
from ddsdr.units import format_quantity

if TYPE_CHECKING:
    from ddsdr.experiments.demo import Demo


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("ddsdr-demo"),
        metavar="DIR",
        help="folder for the scenario, pilot, capture, estimates and picture (default ddsdr-demo)",
    )
    parser.add_argument("--seed", type=seed, default=0, metavar="N", help="picks the noise (default 0)")
    add_force_option(parser)


def run(args: argparse.Namespace) -> int:
    from ddsdr.experiments.demo import run_demo

    make_folder(args.output)
    if not args.force:
        _refuse_to_replace_other_work(args.output)
    if sys.stderr.isatty():
        print("Designing, simulating, estimating...", file=sys.stderr)
    demo = run_demo(args.seed)
    if not demo.locked.size:
        print("ddsdr: the demo's pilot was not found; check the installation with the tests", file=sys.stderr)
        return NOT_FOUND
    _write_files(demo, args.output, args.seed, args.force)

    print(f"{_story(demo)}\n\n{_table(demo)}\n\nPicture: {args.output / 'demo.png'}")
    folder = args.output.absolute() if str(args.output).startswith("-") else args.output
    capture, pilot = (shlex.quote(str(folder / f"{name}.sigmf-meta")) for name in ("capture", "pilot"))
    print(f"Next:    ddsdr acquire {capture} --pilot {pilot}")
    return DONE


def _refuse_to_replace_other_work(folder: Path) -> None:
    """A real capture may well be named as the demo's is. The picture marks a folder as the demo's own."""
    from ddsdr.io.samples.sigmf_writer import check_pair

    if (folder / "demo.png").exists():
        for name in ("pilot", "capture"):
            check_pair(folder / name)
        return
    for pattern in ("demo.yaml", "pilot.sigmf-*", "capture.sigmf-*", "estimates.csv"):
        for path in sorted(folder.glob(pattern)):
            raise InputError(f"the demo would replace {path}; give it a folder of its own with -o")


def _write_files(demo: Demo, folder: Path, noise_seed: int, force: bool) -> None:
    from ddsdr.experiments.demo import FIRST_DELAY, SCENARIO, SCENARIO_TEXT, WALK
    from ddsdr.experiments.tables import write_csv
    from ddsdr.io.atomic import atomic_path
    from ddsdr.io.pilots.files import write_pilot
    from ddsdr.io.samples.sigmf_writer import write_recording
    from ddsdr.plot.demo import demo_figure
    from ddsdr.plot.picture_file import save_picture

    save_picture(demo_figure(demo), folder / "demo.png")
    with atomic_path(folder / "demo.yaml") as temporary:
        temporary.write_text(SCENARIO_TEXT, encoding="utf-8")
    write_pilot(folder / "pilot", demo.pilot, force=force)
    truth = {"delay_s": FIRST_DELAY, "doppler_hz": 0.0, "snr_db": SCENARIO.snr_db, "seed": noise_seed}
    write_recording(
        folder / "capture",
        demo.capture,
        SCENARIO.sampling().rate,
        datatype="ci8",
        carrier=SCENARIO.carrier,
        description="ddsdr demo",
        extension={"truth": truth | {"walk": [leg._asdict() for leg in WALK]}},
        force=force,
    )
    write_csv(folder / "estimates.csv", demo.rows)


def _story(demo: Demo) -> str:
    from ddsdr.experiments.demo import DURATION, SCENARIO

    sampling = SCENARIO.sampling()
    return (
        f"Designed   a radar's pilot for a bladeRF: {format_quantity(sampling.bandwidth, 'Hz')} wide at "
        f"{format_quantity(SCENARIO.carrier or 0, 'Hz')}, sampled at only "
        f"{format_quantity(sampling.rate, 'S/s')}.\n"
        f"Simulated  {DURATION:.0f} s of one echo, {-SCENARIO.snr_db:g} dB below the noise, "
        "from someone who walks away and turns back.\n"
        f"Measured   range and speed every {format_quantity(sampling.duration, 's')}: "
        f"{demo.locked.size} of {demo.rows.size} rows locked."
    )


def _table(demo: Demo) -> str:
    import numpy as np

    from ddsdr.experiments.demo import truth_at
    from ddsdr.experiments.tables import aligned

    shown = demo.locked[:: max(1, demo.locked.size // 6 - 1)]
    truth = truth_at(shown["time_s"])
    lines = [("time", "true range", "measured", "true speed", "measured")]
    lines += [
        (
            f"{row['time_s']:.2f} s",
            f"{distance:.2f} m",
            f"{row['range_m']:.2f} ± {row['range_std_m']:.2f} m",
            f"{speed:+.3f} m/s",
            f"{row['speed_mps']:+.3f} ± {row['speed_std_mps']:.3f} m/s",
        )
        for row, distance, speed in zip(shown, truth["range_m"], truth["speed_mps"], strict=True)
    ]
    range_rms, speed_rms = (np.sqrt(np.mean(demo.errors(name) ** 2)) for name in ("range_m", "speed_mps"))
    return (
        f"{aligned(lines)}\n\n± is the standard deviation that ddsdr states. "
        f"The real RMS errors are {range_rms:.2f} m and {speed_rms:.3f} m/s."
    )
