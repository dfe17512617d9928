"""TDI time series of what a fit leaves: reading them, and their power through the year."""
