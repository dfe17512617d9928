"""Compare runs, and calibrate a likelihood."""
