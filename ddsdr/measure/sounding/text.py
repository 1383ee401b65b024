"""A profile's summary, as lines for people."""

from __future__ import annotations

from typing import Any

from ddsdr.measure.summaries.text import counted, in_columns, not_found, path_lines, receiver_lines
from ddsdr.units import format_quantity


def spread_text(result: dict[str, Any]) -> str:
    spread, mean = (
        format_quantity(result[name], "s") for name in ("rms_delay_spread_s", "mean_excess_delay_s")
    )
    return f"{spread} RMS, about a mean {mean} after the first path"


def shared_bins(result: dict[str, Any]) -> str:
    return (
        f"the capture is undersampled: {result['shared_share']:.0%} of the pilot's power is in harmonics "
        "that share a bin, so their response is left out, and the profile is sure only of the resolved "
        "paths. Sample at the full bandwidth, or let the delay drift by a sample during the capture"
    )


def too_fast(shift: float, span: float) -> str:
    return (
        f"an echo lies {format_quantity(shift, 'Hz')} from the strongest path, beyond the "
        f"±{format_quantity(span, 'Hz')} that the profile sees: it is missing, or shown too weak and at a "
        "wrong Doppler shift. A shorter --interval or pilot widens the span; acquire --paths measures it"
    )


def profile_lines(result: dict[str, Any]) -> list[str]:
    if not result["paths"]:
        return [not_found(result)]
    what = "one sweep" if result.get("played_once") else counted(result["periods"], "period")
    heard = f"{what} from {result['start_s']:.6f} s to {result['end_s']:.6f} s"
    if result.get("stretch_count", 1) > 1:
        heard += f", in {result['stretch_count']:,} stretches"
    if result.get("interval_count"):
        heard += f", in {counted(result['interval_count'], 'interval')}"
    threshold, noise = (result["peak_db"] - result[name] for name in ("threshold_db", "noise_db"))
    lines = [
        ("heard", heard),
        ("delay spread", spread_text(result)),
        (
            "",
            f"from the {result['spread_from']}, down to {threshold:.1f} dB below the peak; "
            f"the noise is {noise:.1f} dB below it",
        ),
    ]
    if result["moving_share"]:
        share, still = 100 * result["moving_share"], format_quantity(result["still_delay_spread_s"], "s")
        lines.append(("moving", f"{share:.2g}% of the power; without it the spread is {still}"))
    lines += path_lines(result["paths"])
    if "capture" in result:
        resolution, span = (
            format_quantity(result["resolution_s"], "s"),
            format_quantity(result["doppler_span_hz"], "Hz"),
        )
        seen = f"sees echoes within ±{span} of the strongest path"
        seen = "one sweep shows no Doppler shift" if result.get("played_once") else seen
        lines.append(("profile", f"resolution {resolution}; {seen}"))
        lines += receiver_lines(result)
    return in_columns(lines)
