"""Catalogues of binaries, in the formats that people hold them in."""
