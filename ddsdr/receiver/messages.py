"""What the receiver tells its user: each message names a cause and a cure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ddsdr.units import format_quantity

if TYPE_CHECKING:
    from ddsdr.receiver.config import ReceiverConfig
    from ddsdr.receiver.history import Tone

AMBIGUOUS = (
    "several delays or Doppler shifts fit about equally well, because of the pilot's sidelobes; use more "
    "periods, a narrower Doppler span, aligned estimation, or a pilot designed with max_sidelobe_db"
)
INVERTED = (
    "the pilot matches the capture's mirror image: its spectrum is inverted (I and Q swapped); "
    "switch --invert-spectrum (invert_spectrum)"
)
HIGH_SIDELOBES = "this pilot's sidelobes are so high that lost samples may move the track to one unnoticed"
TOO_FAST = (
    "the pilot's phase changes too fast for its period, so Doppler comes from inside each period and there "
    "is no displacement; use a shorter period, or steadier oscillators"
)
NOTHING_STILL = (
    "the strongest signal does not stand still, so no clutter was removed with it; transmitter and receiver "
    "need one clock, and any tuning offset must be given as --frequency-offset"
)
TOO_SHORT_FOR_CLUTTER = (
    "the capture is too short to tell clutter from what moves, since its samples do not repeat twice; record "
    "for longer, or at a rate that gives a period a whole number of samples"
)
PLAYED_ONCE = (
    "the capture holds the pilot only once, which gives no track; acquire gives its time of arrival, and "
    "profile its impulse response"
)
UNRESOLVED = (
    "the paths lie too close together to be told apart, so the first may be a blend of several. The stated "
    "errors allow for that; more bandwidth or a longer window would part them"
)
BURST_ECHOES = (
    "echoes, or the radios' filters, bias the times of arrival, and the strongest path may not be the first. "
    "The stated errors allow for the bias; more bandwidth would lessen it"
)
NO_WHOLE_WINDOW = "the capture holds no whole window after a period's start; use acquire, or a shorter window"


def extreme_scale(peak: float) -> str:
    return (
        f"the samples reach {peak:.2g}, which is beyond what single precision can sum, so levels and errors "
        "may be wrong; check the capture's datatype, or scale the samples to near 1"
    )


def no_peak(config: ReceiverConfig) -> str:
    return (
        f"no peak of {_name(config)} clears the noise within {_span(config)}; check the pilot, the sample "
        "rate and --frequency-offset, or widen --max-doppler, or sum more periods (--coherent-periods)"
    )


def no_target(config: ReceiverConfig) -> str:
    return (
        f"no moving echo of {_name(config)} clears the noise within {_span(config)}; check the pilot without "
        "--remove-clutter, or widen --max-doppler, or lengthen --interval"
    )


def no_burst(config: ReceiverConfig) -> str:
    return (
        f"no arrival of {_name(config)} clears the noise within {_span(config)}; check the pilot, the "
        "sample rate and --frequency-offset, or widen --max-doppler, or raise --pfa"
    )


def other_period(config: ReceiverConfig, period: float) -> str:
    found = format_quantity(period, "s", 6)
    return (
        f"{_name(config)} comes every {found}, not every {format_quantity(config.pilot.period, 's', 6)}; "
        f"give --pilot-period {found.replace(' ', '')}"
    )


def other_repetition(config: ReceiverConfig, period: float) -> str:
    return (
        f"the capture repeats every {format_quantity(period, 's', 5)}, and {_name(config)} every "
        f"{format_quantity(config.pilot.period, 's', 5)}; check the sample rates of both, and the pilot"
    )


def seldom(config: ReceiverConfig, count: int, seconds: float) -> str:
    return (
        f"{_name(config)} comes only {'once' if count == 1 else 'twice'} in the first "
        f"{format_quantity(seconds, 's')}, not in every period; give --pilot-period, or try --bursts"
    )


def irregular(config: ReceiverConfig) -> str:
    return f"{_name(config)} comes at irregular times, not in every period; try --bursts"


def tones(found: Sequence[Tone]) -> str:
    listed = " and ".join(
        f"{format_quantity(tone.frequency_hz, 'Hz', 5)} ({tone.level_db:+.0f} dB)" for tone in found[:3]
    )
    more = f" and {len(found) - 3} more" if len(found) > 3 else ""
    return (
        f"interference was taken away: a tone at {listed}{more}, counted from the pilot's centre and "
        "over all else in the band"
    )


def earlier_path(ahead: float, level_db: float) -> str:
    return (
        f"multipath: a path arrives {format_quantity(ahead, 's')} before the strongest, which is the one "
        f"reported, and {-level_db:.0f} dB weaker; for ranging, add --first-path"
    )


def cross_correlation(config: ReceiverConfig, share: float) -> str:
    narrower = "; if the radio filtered before sampling, give its --bandwidth" * config.undersampled
    return (
        f"something repeats with the period, but {_name(config)} explains at most {share:.0%} of "
        f"it, within {_span(config)} or beyond; check that this is the pilot that was sent{narrower}"
    )


def outside(config: ReceiverConfig, doppler: float) -> str:
    return (
        f"{_name(config)} seems to be at {'+' * (doppler > 0)}{format_quantity(doppler, 'Hz')}, outside the "
        f"span of {_span(config)}; widen --max-doppler or leave it out"
    )


def outside_prior(delay: float, std: float) -> str:
    return (
        f"the delay, {format_quantity(delay, 's')}, lies far outside 0 ± {format_quantity(std, 's')}, so "
        "that prior was not used; leave out --delay-std unless the capture starts with a period"
    )


def unsteady(config: ReceiverConfig) -> str:
    return (
        f"{_name(config)} shows within {_span(config)} but cannot be followed: it moves too fast for its "
        "period, or comes and goes; use a shorter period or fewer --coherent-periods"
    )


def restless(config: ReceiverConfig) -> str:
    return (
        f"{_name(config)} keeps coming back at another delay, too often to lock on each time, so some rows "
        "are left unlocked; if it is sent in packets, use --bursts"
    )


def too_weak(config: ReceiverConfig, enough: int) -> str:
    return f"{_name(config)} is there, but too weak for one window; try --coherent-periods {enough}"


def narrow_filter(passband: float) -> str:
    width = format_quantity(passband, "Hz", 2)
    return (
        f"a filter narrower than the pilot has cut it to about {width}, which costs accuracy; widen the "
        f"radio's filter, or give --bandwidth {width.replace(' ', '')} and design the pilot for that"
    )


def multipath(misfit_db: float, paths: int) -> str:
    cure = "--first-path or --paths" if paths == 1 else "more --paths"
    return (
        f"multipath, or a ripple in the radios' filters, leaves {_misfit(misfit_db)}. The stated errors "
        f"allow for it, but the strongest path may not be the first; try {cure}, or more bandwidth"
    )


def interference(misfit_db: float) -> str:
    return (
        f"interference that repeats with the pilot, or distortion in a radio, leaves {_misfit(misfit_db)}. "
        "The stated errors allow for it; lower the gains, or look for another transmitter"
    )


def _misfit(misfit_db: float) -> str:
    return f"a misfit {misfit_db:.0f} dB over the noise" if misfit_db >= 1 else "a misfit"


def delay_changes(start: float, end: float) -> str:
    return (
        f"the pilot has this delay only from {format_quantity(start, 's')} to {format_quantity(end, 's')} of "
        "what was searched, as after a stale first buffer or lost samples; use --start, or estimate"
    )


def _span(config: ReceiverConfig) -> str:
    return f"±{format_quantity(config.span.searched, 'Hz')}"


def _name(config: ReceiverConfig) -> str:
    return f"the pilot {config.pilot.name!r}" if config.pilot.name else "the pilot"
