"""Errors, threads, progress, random streams, and array and vector helpers."""
