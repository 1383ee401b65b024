"""What a run of rows amounts to, as figures and as text."""
