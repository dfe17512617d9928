"""The toy population of Criswell et al. (2026)."""
