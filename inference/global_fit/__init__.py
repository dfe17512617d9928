"""The population's block of a global fit."""
