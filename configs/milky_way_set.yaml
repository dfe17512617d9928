# The training set of the shipped emulator `milky_way`. `make milky_way` remakes both.
out: out/milky_way_set.h5
points: 48000
realisations: 8
bins_per_point: 128
design: focused
problem:
  population: milky_way
