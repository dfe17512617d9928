"""Populations beyond the toy model: rescaled ones, users' own, catalogues, and several at once."""
