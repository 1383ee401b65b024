"""A site's summary in words."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from ddsdr.units import format_quantity, with_error

_TIES = {"starts": "the transmitters' starts", "stamps": "time stamps", "bursts": "the bursts' pattern"}


def summary_lines(summary: Mapping[str, Any]) -> list[str]:
    """The results, without the failures."""
    entries: list[tuple[str, str]] = []
    for each in summary["distances"]:
        if each["failure"] is None:
            distance = with_error(each["distance_m"], each["distance_std_m"], "m")
            speed = with_error(each["speed_mps"], each["speed_std_mps"], "m/s")
            modulo = f"; modulo {format_quantity(each['modulo_m'], 'm', 4)}" if each["modulo_m"] else ""
            entries.append((" to ".join(each["nodes"]), f"distance {distance}, speed {speed}"))
            entries.append(("", f"{_when(each)}; tied by {_TIES[each['tied_by']]}{modulo}"))
    for name, each in summary["positions"].items():
        if each["failure"] is None:
            check = "" if each["spare"] else "; no spare recorder checks it"
            entries.append((name, _axes(each["position_m"], each["position_std_m"], "m")))
            entries.append(("", f"velocity {_axes(each['velocity_mps'], each['velocity_std_mps'], 'm/s')}"))
            entries.append(("", _when(each) + check))
    first = summary["first_recorder"]
    for name, each in summary["clocks"].items():
        if name != first and each["drift_ppm"] is not None:
            offset = f"offset {with_error(each['offset_s'], each['offset_std_s'], 's')}, "
            drift = f"drift {with_error(each['drift_ppm'], each['drift_std_ppm'], 'ppm')} against {first}"
            entries.append((f"clock {name}", offset * (each["offset_s"] is not None) + drift))
    width = max((len(label) for label, _ in entries), default=0)
    return [f"{label:{width}}   {text}" for label, text in entries]


def failure_lines(summary: Mapping[str, Any]) -> list[str]:
    """Why each missing result is missing, with each reason given once."""
    missing: dict[str, list[str]] = {}
    for each in summary["distances"]:
        missing.setdefault(each["failure"], []).append("no distance from " + " to ".join(each["nodes"]))
    for name, each in summary["positions"].items():
        missing.setdefault(each["failure"], []).append(f"no position for {name}")
    return [f"{', '.join(results)}: {reason}" for reason, results in missing.items() if reason is not None]


def _when(result: Mapping[str, Any]) -> str:
    time, start, end = (format_quantity(result[key], "s", 4) for key in ("time_s", "start_s", "end_s"))
    return f"at {time}" + f", from {start} to {end}" * (not math.isclose(result["start_s"], result["end_s"]))


def _axes(values: Sequence[float], stds: Sequence[float], unit: str) -> str:
    return ", ".join(
        f"{axis} {with_error(value, std, unit)}"
        for axis, value, std in zip("xyz", values, stds, strict=False)
    )
