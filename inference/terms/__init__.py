"""The terms whose sum is a likelihood."""
