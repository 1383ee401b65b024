"""Front end, acquisition, ML-MAP estimation and tracking."""

from ddsdr.receiver.aligned.estimator import estimate_windows
from ddsdr.receiver.blind_search import acquire
from ddsdr.receiver.front.frontend import FrontEnd
from ddsdr.receiver.maps import DelayDopplerMap, delay_doppler_map
from ddsdr.receiver.results import Acquisition, PathEstimate
from ddsdr.receiver.rows import ROW
from ddsdr.receiver.stream import Receiver, estimate

__all__ = [
    "ROW",
    "Acquisition",
    "DelayDopplerMap",
    "FrontEnd",
    "PathEstimate",
    "Receiver",
    "acquire",
    "delay_doppler_map",
    "estimate",
    "estimate_windows",
]
