"""The grid, the detector, the waveform and TDI."""
