"""Readers for what global fits write: spectra, catalogues, posterior samples and TDI time series."""
