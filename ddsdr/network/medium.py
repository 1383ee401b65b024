"""What is assumed of the wave, the clocks and the nodes, and how sure each decision has to be."""

from __future__ import annotations

from dataclasses import dataclass

from scipy.special import chdtri, ndtri

FALSE_ALARM = 1e-6  # that noise passes for a step, in a test that is made at every row
MISTAKE = 1e-3  # that a choice which is made once for a site is wrong
NOTABLE = 0.05  # that noise passes for a bias, where the only cost is a wider error
ROW_SIGMAS = float(-ndtri(FALSE_ALARM / 2))
SITE_SIGMAS = float(-ndtri(MISTAKE / 2))

CLOCK_WANDER = 1e-8  # a second: how fast a plain crystal's frequency may change
CRYSTAL_STD = 1e-5  # of a crystal's frequency, unless those of the site differ by more
_MOST_CLOCK_DRIFT = 2e-4  # between two crystals
_ACCELERATION = 1.0  # m/s², typical
_SLOWEST_RADIO_WAVE = 1e5  # m/s


def chi_square_limit(dof: float, probability: float = MISTAKE) -> float:
    """The χ² that noise alone exceeds with this probability."""
    return float(chdtri(dof, probability))


@dataclass(frozen=True)
class Medium:
    """A wave of `speed` m/s."""

    speed: float

    @property
    def is_sound(self) -> bool:
        return self.speed < _SLOWEST_RADIO_WAVE

    @property
    def longest_flight(self) -> float:
        """In seconds, between two nodes: 34 m in air, 150 m in water, or 150 km by radio."""
        return 0.1 if self.is_sound else 5e-4

    @property
    def most_drift(self) -> float:
        """The seconds of delay that clocks and a brisk walk can add in a second."""
        return _MOST_CLOCK_DRIFT + 4.0 / self.speed

    def curvature(self, *, moves: bool = True) -> float:
        """The typical second derivative of a link's delay, in s/s². A node does not move away from itself."""
        return CLOCK_WANDER + moves * _ACCELERATION / self.speed
