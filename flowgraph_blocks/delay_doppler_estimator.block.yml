id: ddsdr_delay_doppler_estimator
label: Delay-Doppler Estimator
category: '[ddsdr]'
flags: [python]

parameters:
- {id: pilot, label: Pilot or Scenario, dtype: file_open}
- {id: sample_rate, label: Sample Rate, dtype: real, default: samp_rate}
- id: aligned
  label: Mode
  dtype: enum
  default: 'False'
  options: ['False', 'True']
  option_labels: [Acquire and follow, Aligned]
- {id: max_doppler, label: Max Doppler (0 = default), dtype: real, default: '0', hide: "${ 'none' if max_doppler else 'part' }"}
- {id: coherent_periods, label: Coherent Periods (0 = default), dtype: int, default: '0', hide: "${ 'none' if coherent_periods else 'part' }"}
- {id: interval, label: Interval in s (0 = default), dtype: real, default: '0', hide: "${ 'none' if interval else 'part' }"}
- {id: paths, label: Paths, dtype: int, default: '1', hide: "${ 'none' if paths != 1 else 'part' }"}
- {id: first_path, label: First Path, dtype: bool, default: 'False', hide: "${ 'none' if first_path else 'part' }"}
- {id: remove_clutter, label: Remove Clutter, dtype: bool, default: 'False', hide: "${ 'none' if remove_clutter else 'part' }"}
- {id: pilot_period, label: Pilot Period in s (0 = default), dtype: real, default: '0', hide: "${ 'none' if pilot_period else 'part' }"}
- {id: bursts, label: Bursts, dtype: bool, default: 'False', hide: "${ 'none' if bursts else 'part' }"}
- id: streams
  label: Stream Outputs
  dtype: enum
  default: main
  options: [none, main, all]
  option_labels: [None, 'Delay, Doppler, SNR, lock', All]
  hide: part
- {id: stream_path, label: Stream Path, dtype: int, default: '0', hide: "${ 'none' if stream_path else 'part' }"}
- {id: wrap_delay, label: Wrap Delay, dtype: bool, default: 'False', hide: "${ 'none' if wrap_delay else 'part' }"}
- {id: bandwidth, label: Bandwidth (0 = default), category: Receiver, dtype: real, default: '0', hide: part}
- {id: receiver_rate, label: Receiver Rate (0 = default), category: Receiver, dtype: raw, default: '0', hide: part}
- {id: delay_std, label: Delay Std in s (0 = default), category: Receiver, dtype: raw, default: '0', hide: part}
- {id: doppler_std, label: Doppler Std (0 = default), category: Receiver, dtype: real, default: '0', hide: part}
- {id: frequency_offset, label: Frequency Offset (Hz), category: Receiver, dtype: real, default: '0', hide: part}
- {id: invert_spectrum, label: Invert Spectrum, category: Receiver, dtype: bool, default: 'False', hide: part}
- {id: ignore_timestamps, label: Ignore Timestamps, category: Receiver, dtype: bool, default: 'False', hide: part}
- id: remove_dc
  label: Remove DC
  category: Receiver
  dtype: enum
  default: None
  options: [None, 'True', 'False']
  option_labels: [Default, 'Yes', 'No']
  hide: part
- {id: verbose, label: Log Searches and Locks, category: Receiver, dtype: bool, default: 'False', hide: part}
- {id: pfa, label: False-Alarm Probability, category: Receiver, dtype: real, default: 1e-3, hide: part}
- {id: carrier, label: Carrier (0 = default), category: Range, dtype: real, default: '0', hide: part}
- id: two_way
  label: Two-Way
  category: Range
  dtype: enum
  default: None
  options: [None, 'True', 'False']
  option_labels: [Default, 'Yes', 'No']
  hide: part
- {id: propagation_speed, label: Propagation Speed (0 = default), category: Range, dtype: real, default: '0', hide: part}
- {id: relative_to_first_path, label: Relative to First Path, category: Range, dtype: bool, default: 'False', hide: "${ 'none' if relative_to_first_path else 'part' }"}
- {id: calibration, label: Calibration File, category: Range, dtype: file_open, hide: "${ 'none' if calibration else 'part' }"}

inputs:
- {domain: stream, dtype: complex}

outputs:
- {label: delay, domain: stream, dtype: float, optional: true, hide: "${ streams == 'none' }"}
- {label: doppler, domain: stream, dtype: float, optional: true, hide: "${ streams == 'none' }"}
- {label: snr_db, domain: stream, dtype: float, optional: true, hide: "${ streams == 'none' }"}
- {label: locked, domain: stream, dtype: float, optional: true, hide: "${ streams == 'none' }"}
- {label: delay_std, domain: stream, dtype: float, optional: true, hide: "${ streams != 'all' }"}
- {label: doppler_std, domain: stream, dtype: float, optional: true, hide: "${ streams != 'all' }"}
- {label: gain_db, domain: stream, dtype: float, optional: true, hide: "${ streams != 'all' }"}
- {label: phase, domain: stream, dtype: float, optional: true, hide: "${ streams != 'all' }"}
- {label: range, domain: stream, dtype: float, optional: true, hide: "${ streams != 'all' }"}
- {label: speed, domain: stream, dtype: float, optional: true, hide: "${ streams != 'all' }"}
- {label: misfit_db, domain: stream, dtype: float, optional: true, hide: "${ streams != 'all' }"}
- {domain: message, id: estimates, optional: true}

asserts:
- ${ len(pilot) > 0 }
- ${ sample_rate > 0 }
- ${ max_doppler >= 0 }
- ${ coherent_periods >= 0 }
- ${ interval >= 0 and not (interval and coherent_periods) }
- ${ carrier >= 0 }
- ${ propagation_speed >= 0 }
- ${ 1 <= paths <= 16 }
- ${ 0 <= stream_path < paths }
- ${ not relative_to_first_path or (paths > 1 and not calibration) }
- ${ pilot_period >= 0 }
- ${ not (bursts and (pilot_period or interval or coherent_periods or first_path or remove_clutter or wrap_delay or paths > 1)) }
- ${ bandwidth >= 0 }
- ${ receiver_rate in (0, None, 'full') or 0 < receiver_rate <= sample_rate }
- ${ delay_std in (0, None, 'unknown') or delay_std > 0 }
- ${ doppler_std >= 0 }
- ${ 0 < pfa < 1 }

templates:
  imports: import flowgraph_blocks
  make: |-
    flowgraph_blocks.DelayDopplerEstimator(
        ${pilot}, ${sample_rate}, aligned=${aligned}, ignore_timestamps=${ignore_timestamps}, wrap_delay=${wrap_delay},
        max_doppler=(${max_doppler}) or None, coherent_periods=(${coherent_periods}) or None, paths=${paths},
        bandwidth=(${bandwidth}) or None, receiver_rate=(${receiver_rate}) or None,
        delay_std=(${delay_std}) or None, doppler_std=(${doppler_std}) or None,
        frequency_offset=${frequency_offset}, invert_spectrum=${invert_spectrum},
        remove_dc=${remove_dc}, pfa=${pfa}, interval=(${interval}) or None,
        carrier=(${carrier}) or None, two_way=${two_way}, propagation_speed=(${propagation_speed}) or None,
        first_path=${first_path}, remove_clutter=${remove_clutter}, stream_path=${stream_path},
        pilot_period=(${pilot_period}) or None, bursts=${bursts}, verbose=${verbose},
        relative_to_first_path=${relative_to_first_path}, calibration=(${calibration}) or None)

documentation: |-
  Estimates a pilot's delay and Doppler, window by window, exactly as "ddsdr estimate" does. A default comes from the pilot file where that gives one.

  Pilot or Scenario: a SigMF pilot file, or a YAML scenario, which is designed when the flowgraph starts.
  Sample Rate: of the input. Below the bandwidth, the input is taken as undersampled already.
  Mode: "Acquire and follow" searches for the pilot and keeps it. "Aligned" needs a stream that starts on a period boundary, and estimates each window by itself.
  Max Doppler: the search covers this many hertz on each side of zero.
  Coherent Periods: periods in one window.
  Interval: the same in seconds; give one of the two.
  Paths: estimated jointly. The messages carry them all.
  First Path: path 0 is the earliest arrival, not the strongest.
  Remove Clutter: takes away what stands still, then measures what moves.
  Pilot Period: the pilot is one pulse, sent this often.
  Bursts: the pilot is a preamble, sent at any times. Each arrival gives a row, whose delay is its time; read that from the messages, since a float is too coarse. To tag the samples, use Preamble Tagger.
  Stream Path: the path that the float outputs carry, counted from 0.
  Wrap Delay: keeps the delay and range outputs within one period, from 0, for a plot. The messages stay unwrapped.
  Bandwidth: of the ideal low-pass, two-sided, in hertz.
  Receiver Rate: the rate after decimation; by default the pilot's design rate, or 'full' for every sample.
  Delay Std, Doppler Std: the prior. Delay Std may be 'unknown'.
  Frequency Offset: where the pilot sits in the input.
  Invert Spectrum: for a radio that swaps I and Q.
  Ignore Timestamps: count samples, and take no tag for a gap.
  Log Searches and Locks: logs each search, lock, refusal and loss with its figures, as "ddsdr estimate -v" does.
  False-Alarm Probability: for one whole search, or with Bursts for each second.
  Carrier: the pilot's radio frequency, which gives range, speed and displacement. By default it comes from an rx_freq tag on the first sample, else from the pilot.
  Two-Way: halves those three, for a signal that goes there and back. It needs a Carrier or a Propagation Speed, here or in the pilot; an rx_freq tag comes too late for it.
  Propagation Speed: in m/s; by default the pilot's, else that of light. Range then needs no carrier.
  Relative to First Path: reports each path relative to the earliest. It needs 2 Paths or more.
  Calibration File: from "ddsdr calibrate". It holds only if the two ends start with the same timing as they did then.

  The float outputs carry one item a window, in seconds, hertz, decibels, radians, metres and metres a second. Range and speed are NaN while they lack a carrier. While following, the estimates are NaN where "locked" is 0. Any output may stay unconnected.

  Each message on "estimates" is a dictionary of equally long vectors: time_s, delay_s, doppler_hz, delay_std_s, doppler_std_hz, gain_db, phase_rad, snr_db, locked, path, sample (the input offset of the window's first sample), misfit_db, delay_floor_s, phase_cycles, stretch and track; with a carrier also range_m, range_std_m, speed_mps, speed_std_mps and displacement_m. If the input has rx_time tags, rx_time is the radio's time at time_s = 0.

  A jump in rx_time, as after an overflow, is a gap, if the pilot's timing agrees. A change of rx_freq is a boundary, and so is a run of NaN.

file_format: 1
