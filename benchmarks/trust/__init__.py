"""The parts of `bench_trust`: random links, their truths, a plain correlator, and the verdict on each."""
