"""Several pilots for one job, which disturb each other little.

Their measure is the cross-ambiguity of two pilots p and q of unit power, at any lag τ. Over many periods they
correlate only where a Doppler shift between their senders, of m/T0, lays the harmonics of one on those of the
other:

    χ(τ, m) = |Σ_k p_k·conj(q_{k−m})·exp(j2πkτ/T0)|².

Each pilot is designed from a seed of its own. Then the direct method's polishing holds the peak of χ against
all earlier ones down as well, towards the mean of χ, which the pilots' spectra fix.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from itertools import combinations

import numpy as np
from scipy import fft
from threadpoolctl import threadpool_limits

from ddsdr.design import design_pilot
from ddsdr.design.band import pilot_of
from ddsdr.design.direct import _Search
from ddsdr.design.penalties import Penalty
from ddsdr.errors import InputError
from ddsdr.model.arrays import Array
from ddsdr.model.fourier import analyze, synthesize
from ddsdr.model.pilot import Pilot
from ddsdr.model.planning import plan_scenario
from ddsdr.model.scenario import Scenario
from ddsdr.model.site import LONGEST_FLIGHT

_CROSS = "cross-ambiguity"
_AIMS_DB = (4.0, 6.0)  # over the mean of χ: the first of these that is met
_PAPR_ALLOWANCE_DB = 0.3  # where the scenario sets no limit
_DENSITY, _MOST_CELLS = 4, 2**18


def for_a_site(scenario: Scenario) -> Scenario:
    """With a period that covers the range there and back, as two-way ranging and time differences need."""
    job, reasons = scenario.job, dict(scenario.reasons)
    if scenario.method != "direct":
        raise InputError(
            "the eigen method has only one best pilot, and a site needs several; use 'method: direct'"
        )
    if job is None:
        return scenario
    if job.two_way:
        raise InputError(
            "job.two_way is for radar; leave it out, and give the distance between nodes as max_range"
        )
    if job.max_delay <= LONGEST_FLIGHT * scenario.period:
        return scenario
    given = {
        each.name: value
        for each in fields(scenario)
        if (value := getattr(scenario, each.name)) != each.default
        and each.name not in (*reasons, "job", "radio", "reasons")
    }
    try:
        planned = plan_scenario(given, replace(job, max_range=2 * job.max_range), scenario.radio)
    except InputError as error:
        raise InputError(
            f"at a site the period covers job.max_range twice, and for that double range: {error}"
        ) from None
    if "period" in reasons:
        reasons = reasons | dict(planned.reasons) | {"period": "max_range there and back, with a margin"}
    return replace(planned, job=job, reasons=tuple(reasons.items()))


def design_pilot_set(
    scenario: Scenario, count: int, on_step: Callable[[], object] = lambda: None
) -> list[Pilot]:
    """The first is the scenario's own pilot. All keep its limits."""
    pilots: list[Pilot] = []
    for index in range(count):
        own = replace(scenario, seed=scenario.seed + index)
        pilot = design_pilot(own, on_step=on_step)
        if pilots and _shifts(own).size * _DENSITY * pilot.coefficients.size * len(pilots) <= _MOST_CELLS:
            with threadpool_limits(1):
                pilot = _kept_apart(pilot, own, pilots, on_step)
        pilots.append(pilot)
    return pilots


def worst_cross_db(pilots: Sequence[Pilot], scenario: Scenario) -> float:
    """The highest χ of any two."""
    shifts = _shifts(scenario)
    return max(
        10 * math.log10(CrossPenalty([one], part, 0.0, 4 * _DENSITY).ratios(_unit(other)).max())
        for one, other in combinations(pilots, 2)
        for part in np.array_split(shifts, -(-shifts.size * one.coefficients.size // _MOST_CELLS))
    )


class CrossPenalty(Penalty):
    """χ against each of `others`, at these values of m, and at `density` lags to each 1/B."""

    def __init__(self, others: Sequence[Pilot], shifts: Array, limit_db: float, density: int) -> None:
        harmonics = others[0].coefficients.size
        self._size, reach = fft.next_fast_len(density * harmonics), int(np.abs(shifts).max())
        padded = [np.pad(_unit(other).conj(), reach) for other in others]
        self._spectra = np.array([each[reach - m :][:harmonics] for each in padded for m in shifts])
        super().__init__(limit_db, (len(self._spectra), self._size), density, float)

    def ratios(self, coefficients: Array) -> Array:
        return np.asarray(np.abs(synthesize(self._spectra * coefficients, self._size, self._size)) ** 2)

    def __call__(self, coefficients: Array) -> tuple[float, Array]:
        correlations = synthesize(self._spectra * coefficients, self._size, self._size)
        value, pressing, slopes = self._term(np.abs(correlations) ** 2)
        pull = np.zeros(correlations.size, complex)
        pull[pressing] = 2 * slopes * correlations.ravel()[pressing]
        by_product = analyze(pull.reshape(correlations.shape), self._size, coefficients.size)
        return value, (by_product * self._spectra.conj()).sum(axis=0)


class _SearchApart(_Search):
    """The direct method with one more limit."""

    def __init__(
        self, scenario: Scenario, others: Sequence[Pilot], limit_db: float, on_step: Callable[[], object]
    ) -> None:
        super().__init__(scenario, on_step)
        self.limits[_CROSS], self._others = limit_db, others

    def _penalties(self, fine: bool) -> dict[str, Penalty]:
        cross = CrossPenalty(self._others, _shifts(self.scenario), self.limits[_CROSS], _DENSITY)
        return super()._penalties(fine) | {_CROSS: cross}

    def _measure(self, coefficients: Array) -> dict[str, float]:
        pilot = pilot_of(self.scenario, coefficients)
        cross = max(worst_cross_db([other, pilot], self.scenario) for other in self._others)
        return super()._measure(coefficients) | {_CROSS: cross}


def _kept_apart(
    pilot: Pilot, scenario: Scenario, others: Sequence[Pilot], on_step: Callable[[], object]
) -> Pilot:
    limited = scenario
    if scenario.max_papr_db is None:
        limited = replace(scenario, max_papr_db=pilot.papr_db + _PAPR_ALLOWANCE_DB)
    mean_db = 10 * math.log10(
        CrossPenalty(others, _shifts(scenario), 0.0, _DENSITY).ratios(_unit(pilot)).mean()
    )
    for aim in _AIMS_DB:
        excess, coefficients = _SearchApart(limited, others, mean_db + aim, on_step).polish(_unit(pilot))
        if excess <= 0:
            return pilot_of(scenario, coefficients)
    return pilot


def _shifts(scenario: Scenario) -> Array:
    """Each m across the span by which two senders can differ."""
    reach = (scenario.max_doppler or 3 * (scenario.prior.doppler_std or 0.0)) * scenario.period
    return np.arange(-math.ceil(reach), math.ceil(reach) + 1)


def _unit(pilot: Pilot) -> Array:
    return np.asarray(pilot.coefficients / math.sqrt(pilot.power))
