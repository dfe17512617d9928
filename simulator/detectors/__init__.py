"""The detectors: their noise, response, orbit and measurement errors."""
