# Every key of the first version. Files like this one must keep opening, so do not edit it.
name: bench link
period: 4 us
bandwidth: 8 MHz
receiver_rate: 4 MHz
carrier: 2.4 GHz
snr_db: 17.5
coherent_periods: 3
prior:
  delay_std: 12 ns
  doppler_std: 2500
receive_filter:
  type: measured
  file: filter-v1.csv
design:
  method: direct
  delay_weight: 0.65
  max_papr_db: 4.5
  max_sidelobe_db: -6
  dc_notch: 150 kHz
  guard_band: 200 kHz
  notches:
    - [1.2 MHz, 1.6 MHz]
    - [-3.1e6, -2.9e6]
  seed: 10
