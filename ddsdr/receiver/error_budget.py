"""The error budget: the one writer of the columns `*_std_*` and `*_floor_*`.

An estimate's error is a sum of independent terms, each with a named cause:

    std² = Σ all variances        floor² = Σ the variances of the terms that are bias

Noise averages down from row to row, and bias does not. This is a user range error budget, as in Kaplan and
Hegarty, Understanding GPS/GNSS.
"""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass, field

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.units import format_quantity

Variance = Array | float


class Term(enum.Enum):
    THERMAL = enum.auto()  # noise: the Cramér-Rao bound
    OSCILLATOR = enum.auto()  # phase noise and jitter, from the scatter of the estimates
    ALIASING = enum.auto()  # a bias that swings as the delay drifts across an undersampling radio's samples
    MULTIPATH = enum.auto()  # echoes that the fitted paths leave
    DISTORTION = enum.auto()  # filters, compression and interference that repeat with the pilot
    AMBIGUITY = enum.auto()  # the chance that another peak is the true one
    TIMING = enum.auto()  # a gap, a calibration or a reference time that is not exactly known


_BIAS = {Term.MULTIPATH, Term.DISTORTION, Term.AMBIGUITY, Term.TIMING}
_COLUMNS = (("delay_std_s", "delay_floor_s"), ("doppler_std_hz", "doppler_floor_hz"))


@dataclass
class ErrorBudget:
    """Variances by term, in seconds² and hertz²: one for all rows, or one for each."""

    delay: dict[Term, Variance] = field(default_factory=dict)
    doppler: dict[Term, Variance] = field(default_factory=dict)

    @classmethod
    def of(cls, rows: Array) -> ErrorBudget:
        """What rows state. They keep only noise and bias apart, which count as thermal and multipath."""
        budget = cls()
        for terms, (std, floor) in zip((budget.delay, budget.doppler), _COLUMNS, strict=True):
            terms[Term.MULTIPATH] = rows[floor] ** 2
            terms[Term.THERMAL] = np.maximum(rows[std] ** 2 - rows[floor] ** 2, 0.0)
        return budget

    def add(self, term: Term, *, delay: Variance = 0.0, doppler: Variance = 0.0) -> ErrorBudget:
        self.delay[term] = self.delay.get(term, 0.0) + delay
        self.doppler[term] = self.doppler.get(term, 0.0) + doppler
        return self

    def __add__(self, other: ErrorBudget) -> ErrorBudget:
        """The budget of a sum or a difference of two independent estimates."""
        total = ErrorBudget(dict(self.delay), dict(self.doppler))
        for term in other.delay:
            total.add(term, delay=other.delay[term], doppler=other.doppler[term])
        return total

    def under_delay_prior(self, weight: float) -> ErrorBudget:
        """Of a delay that a Gaussian prior has shrunk by this weight, with the prior's own error as noise."""
        bias = sum(variance for term, variance in self.delay.items() if term in _BIAS)
        delay = {
            term: variance * weight ** (2 if term in _BIAS else 1) for term, variance in self.delay.items()
        }
        return ErrorBudget(delay, dict(self.doppler)).add(Term.THERMAL, delay=bias * weight * (1 - weight))

    def write(self, rows: Array) -> None:
        for terms, (std, floor) in zip((self.delay, self.doppler), _COLUMNS, strict=True):
            rows[std] = np.sqrt(sum(terms.values()))
            rows[floor] = np.sqrt(sum(variance for term, variance in terms.items() if term in _BIAS))

    def __str__(self) -> str:
        """The first row's terms, for the log."""

        def listed(terms: dict[Term, Variance], unit: str) -> str:
            stds = {term.name.lower(): math.sqrt(np.ravel(variance)[0]) for term, variance in terms.items()}
            return ", ".join(f"{name} {format_quantity(std, unit, 2)}" for name, std in stds.items() if std)

        return f"in delay {listed(self.delay, 's')}; in Doppler {listed(self.doppler, 'Hz')}"
