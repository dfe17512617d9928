# White dwarfs in the Galaxy, with two optional components: black holes and the LMC.
# Use it with `gbflow simulate`, `gbflow observe` and `gbflow infer`.
problem:
  population:
    components: {white_dwarfs: toy, black_holes: black_holes, lmc: lmc}
    shared: [separation_slope, disk_scale, bulge_radius, bulge_fraction]
    optional: [black_holes, lmc]
