# The training set of the shipped emulator `toy`. `make toy` remakes both.
out: out/toy_set.h5
points: 400000
