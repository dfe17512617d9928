"""TDI waveforms of binaries, their subtraction, and the time series that remain."""
