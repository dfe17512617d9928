"""Draw galaxies: binary by binary, in aggregate, or on a GPU."""
