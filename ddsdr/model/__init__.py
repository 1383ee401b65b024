"""Pilot, prior, channel, noise and bounds: arrays in, arrays out, no files, no printing."""
