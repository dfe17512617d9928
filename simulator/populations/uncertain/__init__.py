"""A population's density of binaries that are measured with errors."""
