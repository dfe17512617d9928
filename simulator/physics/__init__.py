"""The frequency grid, the sky, and the quantities that describe a binary."""
