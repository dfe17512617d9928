"""The search for the peak, Eryn, the run and its chain."""
