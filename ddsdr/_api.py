"""The public names, which `ddsdr` serves as its own."""

from ddsdr.design import design_pilot
from ddsdr.errors import DdsdrWarning, InputError
from ddsdr.experiments.analysis import analyze_pilot
from ddsdr.experiments.montecarlo import monte_carlo
from ddsdr.experiments.pareto import pareto_front
from ddsdr.io.pilots.files import read_pilot, write_pilot
from ddsdr.io.pilots.scenarios import load_scenario
from ddsdr.io.results.calibration import Calibration, write_calibration
from ddsdr.io.samples.recording import open_recording
from ddsdr.io.samples.sigmf_writer import write_recording
from ddsdr.measure.calibrating import calibrate
from ddsdr.measure.profiling import Profile, profile
from ddsdr.measure.searching import Search, search
from ddsdr.measure.tracking import Track, track
from ddsdr.model.filters import Butterworth, MeasuredFilter
from ddsdr.model.ofdm import lte_pss, nr_pss, wifi_ltf
from ddsdr.model.pilot import Pilot
from ddsdr.model.prior import Prior
from ddsdr.model.scenario import Scenario
from ddsdr.model.waveforms import (
    glonass_ca,
    gold_code,
    gps_ca,
    linear_chirp,
    m_sequence,
    rectangular_code,
    zadoff_chu,
)
from ddsdr.network.locating import Location, locate
from ddsdr.plot.analysis import plot_analysis
from ddsdr.plot.location import plot_location
from ddsdr.plot.montecarlo import plot_monte_carlo
from ddsdr.plot.pareto import plot_pareto
from ddsdr.plot.profile import plot_profile
from ddsdr.plot.search import plot_search
from ddsdr.plot.tracks import plot_track
from ddsdr.receiver import ROW, Acquisition, Receiver, acquire, delay_doppler_map, estimate
from ddsdr.simulation.capture import simulate
from ddsdr.theory.bounds import Bounds, bounds

__all__ = [
    "ROW",
    "Acquisition",
    "Bounds",
    "Butterworth",
    "Calibration",
    "DdsdrWarning",
    "InputError",
    "Location",
    "MeasuredFilter",
    "Pilot",
    "Prior",
    "Profile",
    "Receiver",
    "Scenario",
    "Search",
    "Track",
    "acquire",
    "analyze_pilot",
    "bounds",
    "calibrate",
    "delay_doppler_map",
    "design_pilot",
    "estimate",
    "glonass_ca",
    "gold_code",
    "gps_ca",
    "linear_chirp",
    "load_scenario",
    "locate",
    "lte_pss",
    "m_sequence",
    "monte_carlo",
    "nr_pss",
    "open_recording",
    "pareto_front",
    "plot_analysis",
    "plot_location",
    "plot_monte_carlo",
    "plot_pareto",
    "plot_profile",
    "plot_search",
    "plot_track",
    "profile",
    "read_pilot",
    "rectangular_code",
    "search",
    "simulate",
    "track",
    "wifi_ltf",
    "write_calibration",
    "write_pilot",
    "write_recording",
    "zadoff_chu",
]
