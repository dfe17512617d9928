"""The selection function: which binaries a fit resolves, and the foreground that the others leave."""
