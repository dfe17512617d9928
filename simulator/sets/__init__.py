"""Training sets: shards, resuming and Dask."""
