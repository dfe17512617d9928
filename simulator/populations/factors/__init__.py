"""Sources and space: a user's two densities, and the quadratures that turn them into laws."""
