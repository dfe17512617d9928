"""Sample a posterior with Eryn, store and diagnose the chain, and calibrate it on simulated galaxies."""
