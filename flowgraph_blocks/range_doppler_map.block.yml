id: ddsdr_range_doppler_map
label: Range-Doppler Map
category: '[ddsdr]'
flags: [python]

parameters:
- {id: pilot, label: Pilot or Scenario, dtype: file_open}
- {id: sample_rate, label: Sample Rate, dtype: real, default: samp_rate}
- {id: min_range, label: Min Range (m), dtype: real, default: '0', hide: "${ 'none' if min_range else 'part' }"}
- {id: max_range, label: Max Range (m), dtype: real, default: '1000'}
- {id: max_speed, label: Max Speed (m/s), dtype: real, default: '30'}
- {id: interval, label: Interval in s (0 = default), dtype: real, default: '0', hide: "${ 'none' if interval else 'part' }"}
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

inputs:
- {domain: stream, dtype: complex}

outputs:
- {label: peak_db, domain: stream, dtype: float, optional: true}
- {domain: message, id: map, optional: true}

asserts:
- ${ len(pilot) > 0 }
- ${ sample_rate > 0 }
- ${ min_range < max_range }
- ${ max_speed > 0 }
- ${ interval >= 0 }
- ${ carrier >= 0 }
- ${ propagation_speed >= 0 }

templates:
  imports: import flowgraph_blocks
  make: |-
    flowgraph_blocks.RangeDopplerMap(
        ${pilot}, ${sample_rate}, ${max_range}, ${max_speed}, min_range=${min_range},
        interval=(${interval}) or None, carrier=(${carrier}) or None, two_way=${two_way},
        propagation_speed=(${propagation_speed}) or None)

documentation: |-
  A radar's picture: it takes away what stands still, and maps the rest by range and speed.

  Pilot or Scenario: a SigMF pilot file, or a YAML scenario, which is designed when the flowgraph starts.
  Sample Rate: of the input.
  Min Range, Max Range: the ends of each row. Ranges include the radio's own delay.
  Max Speed: the rows go from this speed, at the top, down to its negative.
  Interval: the length of the window that one map covers.
  Carrier, Two-Way, Propagation Speed: as in the Delay-Doppler Estimator, but rx_freq tags are not read.

  Each message on "map" is a PDU of 120 x 120 floats, in decibels over the noise. At most ten come for each second of samples. Connect it to a QT GUI Time Raster Sink of type Float Message, with 120 rows, 120 columns and the same ends on its axes. "peak_db" carries each map's highest value. Either output may stay unconnected.

file_format: 1
