"""Helpers with no physics in them: input checks, array types, threads, progress and compiled arithmetic."""
