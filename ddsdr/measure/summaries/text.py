"""The summaries of a search and of a track, as lines for people."""

from __future__ import annotations

import math
from typing import Any

from ddsdr.measure.summaries.unused_samples import full_rate_lines
from ddsdr.units import format_quantity, with_error

NOTABLE_MISFIT_DB = 3.0  # the fit leaves as much as the noise again
_ROW_ERRORS = (("delay_std_s", "s"), ("doppler_std_hz", "Hz"))
_EVENTS_SHOWN, _TRACKS_SHOWN = 5, 12
_CLEAR_PEAK_DB = 3.0  # over the threshold; other pilots' sidelobes lift an absent one less
_TABLE = (("delay", "s", "s"), ("doppler", "hz", "Hz"), ("range", "m", "m"), ("speed", "mps", "m/s"))


def without_nan(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: without_nan(each) for key, each in value.items()}
    if isinstance(value, list):
        return [without_nan(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def of_several(results: list[dict[str, Any]]) -> dict[str, Any]:
    """The summary of several pilots, from each one's own."""
    detected = any(each["detected"] for each in results)
    return {
        "detected": detected,
        "paths": [path | {"pilot": index} for index, each in enumerate(results) for path in each["paths"]],
        "capture": results[0]["capture"],
        "failure": None if detected else f"of the first, {results[0]['failure']}",
        "pilots": results,
    }


def path_lines(paths: list[dict[str, Any]]) -> list[tuple[str, str]]:
    """A track's path is given by its longest stretch, and a search's by itself."""
    lines = []
    for index, path in enumerate(paths):
        figures = path.get("longest_stretch", path)
        levels = "SNR unknown" if path["snr_db"] is None else f"SNR {path['snr_db']:.1f} dB"
        if (path.get("misfit_db") or 0) >= NOTABLE_MISFIT_DB:
            levels += f", misfit {path['misfit_db']:.1f} dB"
        label = f"path {path.get('path', index)}"
        if figures["delay_s"] == figures["delay_std_s"] == 0:
            lines.append((label, f"the reference, {levels}"))
            continue
        delay, doppler = _figure(figures, "delay", "s"), _figure(figures, "doppler", "hz", "Hz")
        lines.append((label, f"delay {delay}, Doppler {doppler}, {levels}"))
        if "range_m" in figures:
            speed = f", speed {_figure(figures, 'speed', 'mps', 'm/s')}" if "speed_mps" in figures else ""
            lines.append(("", f"range {_figure(figures, 'range', 'm')}{speed}"))
        if figures is not path:
            span = f"{_time(figures['start_s'])} to {_time(figures['end_s'])}"
            errors = (format_quantity(path[name] or 0, unit, 2) for name, unit in _ROW_ERRORS)
            lines.append(("", f"in the middle of {span}; one row is good to {' and '.join(errors)}"))
    return lines


def verdict(result: dict[str, Any]) -> str:
    """A search's score beside its threshold, in words that agree with what was decided."""
    score, threshold = result["score_db"], result["threshold_db"]
    if score is None or threshold is None:
        return "no score"
    digits = next((digits for digits in range(1, 7) if round(score, digits) != round(threshold, digits)), 1)
    text = f"best score {score:.{digits}f} dB"
    if result["detected"]:
        return f"{text}, threshold {threshold:.{digits}f} dB" if score >= threshold else text
    if score < threshold:
        return f"{text}, below the threshold of {threshold:.{digits}f} dB"
    return f"a peak of {score:.1f} dB stands out of the noise, but was refused"


def receiver_lines(result: dict[str, Any]) -> list[tuple[str, str]]:
    file_rate, bandwidth, rate = (
        format_quantity(result[name], "Hz", 5)
        for name in ("sample_rate_hz", "bandwidth_hz", "receiver_rate_hz")
    )
    periods = None if result.get("arrivals") else result.get("coherent_periods")
    window = f", {counted(periods, 'period')} in a window" if periods else ""
    lines = [("receiver", f"bandwidth {bandwidth}, rate {rate}{window}")]
    if result["undersampled"]:
        lines.append(
            ("", f"the file's rate ({file_rate}) is below the bandwidth: taken as already undersampled")
        )
        lines.append(("", "(if the radio filtered before sampling, give its narrower --bandwidth)"))
    if result["relative_to"]:
        lines.append(("reference", f"delay and Doppler are relative to {result['relative_to']}"))
    elif any("range_m" in path for path in result["paths"]):
        lines.append(("reference", "none: range and speed include the radios' own delay and clock offset"))
    return lines + full_rate_lines(result.get("full_rate_gain"))


def _removal_lines(result: dict[str, Any]) -> list[tuple[str, str]]:
    """What was taken out of the samples, for all pilots alike."""
    lines = []
    if tones := result["tones"]:
        each = [f"{format_quantity(t['frequency_hz'], 'Hz', 5)} ({t['level_db']:+.0f} dB)" for t in tones]
        lines.append(("tones", f"taken away at {_listed(each, len(each))}"))
    if slowest := result["slowest_doppler_hz"]:
        limit = format_quantity(slowest, "Hz", 2)
        if speed := result["slowest_speed_mps"]:
            limit = f"{format_quantity(speed, 'm/s', 2)} ({limit})"
        lines.append(("clutter", f"taken away; the slowest visible target moves at {limit}"))
        if offset := result["clutter_offset_hz"]:
            lines.append(("", f"it arrives at {format_quantity(offset, 'Hz')}, and speeds count from there"))
        if blind := result["blind_doppler_hz"]:
            lines.append(
                ("", f"targets near multiples of {format_quantity(blind, 'Hz', 4)} may be taken for it")
            )
    return lines


def _earlier_path_lines(result: dict[str, Any]) -> list[tuple[str, str]]:
    if not (path := result["earlier_path"]):
        return []
    ahead = format_quantity(path["lead_s"], "s")
    ahead += f" ({format_quantity(path['lead_m'], 'm')})" if path["lead_m"] else ""
    return [("earlier path", f"{ahead} ahead, {-path['level_db']:.0f} dB weaker; --first-path measures it")]


def search_lines(result: dict[str, Any]) -> list[str]:
    if "pilots" in result:
        return _search_table(result)
    if result["detected"]:
        lines = [("found", verdict(result)), *path_lines(result["paths"]), *_earlier_path_lines(result)]
    else:
        lines = [("not found", verdict(result)), ("", result["failure"])]
    if result["ambiguous"]:
        lines.append(("ambiguous", "another delay or Doppler fits almost as well"))
    span = format_quantity(result["max_doppler_hz"], "Hz")
    periods = counted(result["periods"], "period")
    lines.append(("searched", f"{periods} for {_pilot(result)}, Doppler within ±{span}"))
    return in_columns(lines + _shared_lines([result]))


def _search_table(result: dict[str, Any]) -> list[str]:
    """A line for each pilot and each further path, from the highest score down."""
    pilots = result["pilots"]
    figures = [each for each in _TABLE if any(f"{each[0]}_{each[1]}" in path for path in result["paths"])]
    table = [["pilot", "name", "score", *(each[0].replace("dop", "Dop") for each in figures), "SNR", ""]]
    table[0][-2] *= result["detected"]
    for index, one in sorted(enumerate(pilots), key=lambda item: _rank(item[1])):
        names, remark = [str(index), one["pilot"] or ""], "ambiguous" * one["ambiguous"]
        remark = remark or "".join(f"{label} {text}" for label, text in _earlier_path_lines(one))
        for path in one["paths"]:
            cells = [_figure(path, *each) if f"{each[0]}_{each[1]}" in path else "" for each in figures]
            table.append([*names, _level(path["score_db"]), *cells, _level(path["snr_db"]), remark])
            names, remark = ["", f"  path {one['paths'].index(path) + 1}"], ""
        if not one["detected"]:
            table.append([*names, _level(one["score_db"]), _absence(one)])
    widths = [max(len(row[n]) for row in table if n < len(row) - 1) for n in range(len(table[0]) - 1)]
    lines = ["  ".join(map(str.ljust, row, [*widths, 0])).rstrip() for row in table]
    notes = [("found", f"{sum(one['detected'] for one in pilots)} of {len(pilots)} pilots")]
    notes += [("", result["failure"])] * (not result["detected"])
    for periods, span in dict.fromkeys((one["periods"], one["max_doppler_hz"]) for one in pilots):
        notes += [
            ("searched", f"{counted(periods, 'period')}, Doppler within ±{format_quantity(span, 'Hz')}")
        ]
    return lines + in_columns(notes + _shared_lines(pilots))


def _rank(result: dict[str, Any]) -> tuple[bool, float]:
    return not result["detected"], -((result["paths"] or [result])[0]["score_db"] or 0)


def _absence(result: dict[str, Any]) -> str:
    """Only a pilot that stood well out of the noise needs its reason told."""
    stood_out = (result["score_db"] or 0) >= (result["threshold_db"] or math.inf) + _CLEAR_PEAK_DB
    return f"not found: {result['failure']}" if stood_out or result["inverted"] else "not found"


def _level(decibels: float | None) -> str:
    return "unknown" if decibels is None else f"{decibels:.1f} dB"


def _shared_lines(results: list[dict[str, Any]]) -> list[tuple[str, str]]:
    kinds = _removal_lines, receiver_lines
    return list(dict.fromkeys(line for lines in kinds for each in results for line in lines(each)))


def summary_lines(result: dict[str, Any]) -> list[str]:
    if "pilots" not in result:
        return in_columns(_track_lines(result) + _shared_lines([result]))
    lines, absent = [], []
    for index, one in enumerate(result["pilots"]):
        if one["detected"]:
            lines += [f"pilot {index:<6} {one['pilot'] or ''}".rstrip()]
            lines += [f"  {line}" for line in in_columns(_track_lines(one))]
        else:
            absent.append(f"{index} ({one['pilot']})" if one["pilot"] else str(index))
    missing = [("not found", f"{counted(len(absent), 'pilot')}: {_listed(absent, len(absent))}")]
    return lines + in_columns(missing * bool(absent) + _shared_lines(result["pilots"]))


def _track_lines(result: dict[str, Any]) -> list[tuple[str, str]]:
    windows, locked = result["windows"], result["locked_windows"]
    share = math.floor(1000 * locked / windows) / 10 if windows else 0.0  # 100% only if it is all of them
    early = "" if result["complete"] else ", up to where the run stopped"
    if result["arrivals"] is not None:
        return _arrival_lines(result, early)
    lines = [("locked", f"{locked:,} of {counted(windows, 'window')} ({share:g}%){early}")]
    if result["slowest_doppler_hz"]:  # a radar's targets come and go, which is no fault
        return lines + _target_lines(result)
    if locked and result["outages"]:
        outages = [_outage(**outage) for outage in result["outages"]]
        lines.append(("not locked", _listed(outages, result["outage_count"])))
    if result["jumps_s"]:
        lines.append(
            ("delay jumps", _listed([f"at {_time(t)}" for t in result["jumps_s"]], result["jump_count"]))
        )
    if result["boundaries"]:
        lines.append(("segments", f"{result['boundaries'] + 1:,}"))
    if result["stretch_count"] > 1:
        lines.append(("stretches", f"{result['stretch_count']:,}; each path is given for its longest"))
    lines += path_lines(result["paths"]) + _earlier_path_lines(result)
    if result["drift_ppm"] is not None:
        drift = with_error(result["drift_ppm"], result["drift_std_ppm"], "ppm")
        if result["drift_from_doppler_ppm"] is not None:
            drift += f" (Doppler implies {result['drift_from_doppler_ppm']:.4g} ppm)"
        lines.append(("delay drift", drift))
    return lines


def _target_lines(result: dict[str, Any]) -> list[tuple[str, str]]:
    lines = []
    for track in result["tracks"][:_TRACKS_SHOWN]:
        place = ("range", track["range_m"], "m") if "range_m" in track else ("delay", track["delay_s"], "s")
        motion = (
            ("speed", track["speed_mps"], "m/s")
            if "speed_mps" in track
            else ("Doppler", track["doppler_hz"], "Hz")
        )
        parts = [f"{track['start_s']:.3f} s to {track['end_s']:.3f} s"]
        for (name, figure, unit), ends in ((place, ("first", "last")), (motion, ("least", "greatest"))):
            if figure["first"] is not None:
                values = (
                    f"{figure[end]:.2f} {unit}" if unit[0] == "m" else format_quantity(figure[end], unit, 5)
                    for end in ends
                )
                parts.append(f"{name} {' to '.join(dict.fromkeys(values))}")
        lines.append((f"track {track['track']}", ", ".join(parts)))
    if (more := result["track_count"] - _TRACKS_SHOWN) > 0:
        lines.append(("", f"and {more:,} more"))
    return lines


def _arrival_lines(result: dict[str, Any], early: str) -> list[tuple[str, str]]:
    arrivals, alone = result["arrivals"], result["windows"] - result["locked_windows"]

    def span(name: str, unit: str, digits: int = 2) -> str:
        ends = (format_quantity(end, unit, digits) for end in arrivals[name] if end is not None)
        return " to ".join(dict.fromkeys(ends)) or "unknown"

    unmatched = f"; {alone:,} more have none in the reference channel" * bool(alone and result["relative_to"])
    lines = [("arrivals", f"{arrivals['count']:,}{early}{unmatched}")]
    if arrivals["count"]:
        delays = span("delay_s", "s", 4) if result["relative_to"] else span("delay_s", "s", 7)
        lines += [
            ("delay" if result["relative_to"] else "times", f"{delays}, good to {span('delay_std_s', 's')}"),
            ("Doppler", f"{span('doppler_hz', 'Hz', 4)}, good to {span('doppler_std_hz', 'Hz')}"),
            ("SNR", " to ".join(dict.fromkeys(map(_level, arrivals["snr_db"])))),
        ]
    return lines + [("segments", f"{result['boundaries'] + 1:,}")] * bool(result["boundaries"])


def not_found(result: dict[str, Any]) -> str:
    return f"pilot not found in {result['capture']}, looking for {_pilot(result)}: {result['failure']}"


def in_columns(lines: list[tuple[str, str]]) -> list[str]:
    return [f"{label:<13}{text}" for label, text in lines]


def _figure(figures: dict[str, Any], name: str, suffix: str, unit: str = "") -> str:
    return with_error(figures[f"{name}_{suffix}"], figures[f"{name}_std_{suffix}"], unit or suffix)


def _pilot(result: dict[str, Any]) -> str:
    if "pilots" in result:
        return counted(len(result["pilots"]), "pilot")
    return f"'{result['pilot']}'" if result["pilot"] else "the unnamed pilot"


def _time(seconds: float) -> str:
    return f"{seconds:.6f} s"


def _outage(start_s: float, end_s: float, windows: int) -> str:
    return f"at {_time(start_s)}" if windows == 1 else f"{_time(start_s)} to {_time(end_s)}"


def _listed(items: list[str], total: int) -> str:
    more = f", and {total - _EVENTS_SHOWN:,} more" if total > _EVENTS_SHOWN else ""
    return ", ".join(items[:_EVENTS_SHOWN]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
