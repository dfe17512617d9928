"""Read what global fits write: spectra, catalogues, posterior samples and time series."""
