"""The channel through a capture: its power-delay profile, frequency response and moving echoes."""
