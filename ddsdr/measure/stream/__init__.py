"""Carries samples to the receivers across gaps and NaN, with all channels cut alike."""
