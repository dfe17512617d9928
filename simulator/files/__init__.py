"""Atomic outputs, versioned HDF5, text tables and units."""
