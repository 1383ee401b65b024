"""The captures, pilots and options of one measurement."""
