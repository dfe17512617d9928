"""The TDI data that remain after a fit: their power through the year, and their Whittle likelihood."""
