"""The residual that a global fit leaves: its power through the year, and its likelihood."""
