"""The receiver's special cases: thresholds and allowances that no probability gives, each with its reason.

They stand for what real radios and rooms do and the signal model leaves out. A cell is the delay resolution,
1/B for a flat spectrum. Levels are powers relative to the strongest path.
"""

# ---- Telling the pilot from another signal

# One path that explains this share of what repeats is the pilot. Cross-correlations stay under a half.
SHARE_OF_ONE_PATH = 0.75
# Several paths can explain more of any signal, so more is asked of them.
SHARE_WITH_ECHOES = 0.92
# Where dense echoes lie, in cells about the strongest path.
ECHO_CELLS = (-8, 20)
# Free taps in more than this share of the dimensions that repeat would explain anything.
ECHO_DIMENSIONS = 0.45
# A room's reverberation may fill this share of the period after the strongest path, and is no interference.
REVERBERATION = 0.25
# In amplitude, over the highest peak of the residual. A code's cross-correlation is no Gaussian noise.
OVER_THE_INTERFERENCE = 2.0
# In power. The best peak of a search of interference is seldom twice the next.
OVER_THE_NEXT_PEAK = 2.3
# A cross-correlation explains less than this of the energy under a preamble, and a distorted preamble more
# than the second.
CROSS_CORRELATION_SHARE, PREAMBLE_SHARE = 0.5, 0.65
# A packet begins where the power has risen by this factor.
PACKET_RISE = 2.0
# A match that loses three quarters of itself with one spectral line comes from a tone.
MATCH_WITHOUT_A_LINE = 0.25
# Times the energy explained: an inverted spectrum, a narrow filter or another Doppler shift then needs no
# test.
CLEARLY_BETTER = 1.5
# A pilot with this much power over all else is subtracted, so that it hides no other.
CANCELLED_SNR = 0.25
# A rise of the power by this factor may be such a pilot's start.
NEW_PILOT_RISE = 1.15

# ---- Ambiguous peaks: the prior of what a link does

# That the pilot lies outside the Doppler span at all.
OUTSIDE_SPAN = 3e-4
# That the Doppler shift has nothing to do with the drift, as behind a converter or a wrong frequency offset;
# and how many hertz off it may then be.
MISTUNED, MISTUNING_HZ = 0.01, 100e3
# That a tuner misses its frequency by its synthesizer's step: by so many hertz, or at most this share.
COARSE_TUNER, TUNER_STEP_HZ, TUNER_STEP_SHARE = 0.2, 400.0, 1e-5
# A carrier is often given to three digits.
CARRIER_ERROR = 0.003
# While a pulse's speed changes, the track's drift lags behind its phase by this share of the PRF.
DRIFT_LAG = 0.1
# The bias in cells that an echo as strong as the path gives. When the echo moves, that passes for drift.
ECHO_BIAS_CELLS = 0.1
# How far a radio's filters depart from flat, which can favour the next peak along a chirp's ridge.
FILTER_RIPPLE = 0.1
# Filters reshape a chirp pulse's ends, which biases its frequency by so many cycles over its length.
CHIRP_END_BIAS = 0.07
# That bias has long tails and shows no misfit, so it is a Student's t of so many degrees.
CHIRP_END_DEGREES = 4
# A signal of a chirp's own power next to one of its ends moves it so many cells along its ridge.
CHIRP_SLIDE_CELLS = 0.15

# ---- The path model

# No path is sought further down. The replica's table and single precision leave about this much.
DYNAMIC_RANGE = 1e-5
# In cells. Closer paths only mimic a filter.
CLOSEST_PATHS = 0.15
# So do paths whose energies add up to this many times that of their sum.
MOST_CANCELLATION = 6.0
# A filter must explain this share of the misfit, or it would take a little of every echo.
FILTER_SHARE = 0.3
# A transmitter's distortion must explain this share of the misfit, and is no stronger than the second level.
DISTORTION_SHARE, STRONGEST_DISTORTION = 0.3, 0.1
# A filter is narrow if its gain is under the first of these for the second share of the pilot's power.
STOPBAND_GAIN, STOPBAND_SHARE = 0.15, 0.1
# Radios' filters ring this much before a path, so a weaker arrival is not taken for the first.
FIRST_PATH_LEVEL = 2e-3
# A radio's filter is flat over this share of its band. An earlier path that keeps less than the second share
# of its ripple there is the filter's own precursor.
FLAT_BAND, PRECURSOR_RIPPLE = 0.65, 0.3
# Radios leave this much beside an isolated path, which does not make it dense multipath.
HARMLESS_MISFIT = 3e-4
# In cells. Three paths that are less isolated than this stand for dense multipath.
ISOLATED_CELLS = 2.5
# A channel is sparse if its resolved paths leave under this share of the misfit.
SPARSE_MISFIT = 0.1

# ---- Which paths to track

# Where the strongest path explains less than this of what repeats, the whole channel is tracked instead.
REVERBERANT_SHARE = 0.5
# A weaker echo does no harm that is worth the work of fitting it away.
HIDDEN_LEVEL = 3e-3
# In cells. Fitting a closer echo costs more in noise than it takes in bias; less so if it moves and is
# strong.
HIDDEN_GAP, HIDDEN_GAP_IF_MOVING = 1.2, 0.4
# In a weaker window the noise hides a moving echo's bias, so none is searched for.
BIASED_WINDOW_EN0 = 300.0
# IQ imbalance makes no stronger image.
STRONGEST_IMAGE = 0.1
# A delay's scatter from slice to slice, over the gap to the next path. The loop's fit has no bias up to the
# first, and loses the path past the second.
UNBIASED_SCATTER, MOST_SCATTER = 0.04, 0.25
# Each further path must lower the first one's squared error by this factor, since it may come or go.
COST_OF_A_PATH = 1 / 0.9
# A new path this many cells before the first starts the track again.
EARLIER_CELLS = 0.5
# So does an echo that has become this many times stronger than the tracked path.
HAND_OVER = 4.0
# A further path is absent from a window in which it has under this share of its usual E/N0.
PRESENT_SHARE = 0.1

# ---- The tracking loop and its lock detector

# A slice with this E/N0 costs 4% in variance, and holds its phase safely.
SLICE_EN0 = 25.0
# A pulse this strong is a slice by itself, which shows its Doppler shift with no PRF ambiguity.
SINGLE_PULSE_EN0 = 8.0
# The weakest slice that can be tracked.
LEAST_EN0 = 3.0
# Expecting more would turn a shallow fade into evidence against the pilot.
MOST_EXPECTED_EN0 = 20.0
# Of the amplitude. A deeper fall within one slice is dropped samples or a pause, and no fading.
SUDDEN_FADE = 0.5
# A slice is spoilt if its residual rises by the first factor, and by the second share of the pilot's energy.
RESIDUAL_JUMP, HARMLESS_RESIDUAL = 1.25, 0.02
# With this E/N0 over the raised residual, the loop takes that as its new noise and goes on.
CLEAR_SLICE_EN0 = 16.0
# In cycles. A sudden step of the phase, or an uncertainty, of this size breaks the count.
CYCLE_SLIP = 0.1
# In cycles over a slice: what echoes and filters may do to the frequency that is measured inside it.
OWN_FREQUENCY_BIAS = 0.1
# A larger change of the residual's power against the pilot's has the channel estimated again at once.
RESIDUAL_CHANGE = 0.04

# ---- Radar

# In m/s: how fast a target's path may change, where nothing says. That is a car at 50 m/s, there and back.
FASTEST_ECHO = 100.0
# A Pluto's two synthesizers differ by up to 4.77 Hz. A strongest signal that is further off is no clutter.
MOST_CLUTTER_OFFSET_HZ = 10.0
# In cells. Closer targets are fitted as one.
CLOSEST_TARGETS = 0.5
# A target that fades or has limbs spreads this share of its energy one cell away, and 12 dB less at each
# doubling of the distance. A weaker peak there is a part of it.
TARGET_SPREAD = 0.3
# In cells. Where one period is a row, echoes this close to a stronger one are parts of one target.
TARGET_EXTENT = 4.0
# With more targets than may be reported, one that is stronger by so much takes the place of another.
STRONGER_TARGET_DB = 3.0
# How far a target's Doppler shift may stray from its prediction, and for how long it may go unseen.
DOPPLER_GATE_CELLS, TARGET_COAST_SECONDS = 1.5, 0.5

# ---- The error budget

# The share of a far misfit that leaks into a delay, times the correlation's dimensions: a peak sidelobe.
SIDELOBE_LEAKAGE = 4.0
# Of the square of a bias that resolving the echoes has shown. The near misfit adds the rest.
KNOWN_BIAS_SHARE = 0.7
# So many cells before dense multipath, a weak direct path may arrive unseen.
UNSEEN_PATH_CELLS = 0.2
# Undersampled, a bias of one cell in delay goes with one of so many radians in phase.
ALIAS_RADIANS_PER_CELL = 1.5
# The share of a period's misfit that may pass for a frequency shift inside it.
MISFIT_AS_FREQUENCY = 0.3
# Neighbouring rows share a part of an oscillator's wander, which their second differences miss.
SLOW_WANDER = 4.0
# An oscillator's error in frequency, over its phase's scatter about a parabola divided by the window.
WANDER_PER_SCATTER = 10.0
# A slice's errors rest on no less than this share of the estimate's noise, which it knows poorly itself.
LEAST_NOISE = 0.8
