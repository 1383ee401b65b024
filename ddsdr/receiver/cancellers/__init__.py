"""Cancellers for what is not the pilot: clutter and tones."""
