"""Training sets: many galaxies, simulated at hyperparameters drawn from the priors, in one HDF5 file.

A set is made and stored in shards, which are runs of consecutive hyperparameters that are simulated, written
and checksummed as a unit. `recipe.py` simulates a shard, `training_set.py` reads and writes the file, and
`generation.py` fills in the shards that a file lacks. In the arguments and the file's keys, a "point" is one
set of hyperparameters.
"""
