"""Models of the binaries in a galaxy. A population is a list of components, each of them sources × space.

Start with `population.py` and `component.py`. The two factors are in `sources.py` and `space.py`, and the
populations that come with gbflow are in `models/`.
"""
