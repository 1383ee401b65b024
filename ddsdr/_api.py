"""The public names, which `ddsdr` serves as its own."""

from ddsdr.errors import DdsdrWarning, InputError
from ddsdr.model.bounds import Bounds, bounds
from ddsdr.model.filters import Butterworth, MeasuredFilter
from ddsdr.model.pilot import Pilot
from ddsdr.model.prior import Prior
from ddsdr.model.scenario import Scenario

__all__ = [
    "Bounds",
    "Butterworth",
    "DdsdrWarning",
    "InputError",
    "MeasuredFilter",
    "Pilot",
    "Prior",
    "Scenario",
    "bounds",
]
