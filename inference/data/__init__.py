"""Observations, mocks, catalogues and residuals."""
