"""Read the posterior samples that global fits write, as values with errors."""
