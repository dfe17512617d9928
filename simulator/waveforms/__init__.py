"""Binaries as TDI waveforms, and the time series that they leave."""
