"""The simulator, and the samplers with which it draws galaxies: binary by binary, or in aggregate."""
