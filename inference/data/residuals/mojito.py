"""Time series whose times are attributes, as Mojito's are, and the orbit that such a file holds."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from gbflow.simulator.catalogues.formats.source import Chunk, Source
from gbflow.simulator.physics import sky
from gbflow.simulator.physics.constellation import YEAR, Orbit
from gbflow.simulator.runtime.errors import InputError, check_number

_MOST_POSITIONS = 2000
_MOST_MISFIT = 0.1
"""Of the arms' directions, in radians. Real orbits differ from equal arms by about 0.01."""


def sampling_of(item: Any) -> dict[str, float]:
    """The attributes `t0`, `dt` and `size`: of an item's group `sampling`, its own, or else the root's."""
    own = item.get("sampling") if isinstance(item, h5py.Group) else None
    for holder in (each for each in (own, item, item.file) if each is not None and "dt" in each.attrs):
        subject = f"{item.file.filename}: the attribute"
        least = {"dt": 1e-9, "t0": -1e12, "size": 0}
        return {
            n: check_number(holder.attrs[n], f"{subject} {n}", least[n]) for n in least if n in holder.attrs
        }
    return {}


def with_times(source: Source, sampling: dict[str, float]) -> Source:
    """The table with a column `t`."""

    def chunks(names: list[str]) -> Iterator[Chunk]:
        n_rows = 0
        for chunk in source.chunks([name for name in names if name != "t"]):
            times = sampling.get("t0", 0.0) + sampling["dt"] * (chunk.places - 1)
            n_rows = chunk.places[-1]
            yield replace(chunk, numbers=chunk.numbers | {"t": times})
        if n_rows != sampling.get("size", n_rows):
            raise InputError(
                f"{source.label} has {n_rows:,} samples, but its size is {sampling['size']:,.0f}"
            )

    return replace(source, units={"t": "s", **source.units}, chunks=chunks)


def fitted_orbit(file: h5py.File) -> Orbit | None:
    """The equal-arm orbit that is nearest to the file's spacecraft positions, if it has any."""
    keys = [f"orbits/sc_position_{craft}" for craft in "123"]
    if not all(key in file for key in keys) or not (sampling := sampling_of(file["orbits"])):
        return None
    stride = len(file[keys[0]]) // _MOST_POSITIONS + 1
    positions = np.array([file[key][::stride] for key in keys], float)
    if positions.shape[2:] != (3,) or not positions.size or not np.isfinite(positions).all():
        raise InputError(f"{file.filename}: each craft's positions must be rows of three finite numbers")
    times = sampling.get("t0", 0.0) + sampling["dt"] * stride * np.arange(positions.shape[1])
    # They are in ICRS since lisaorbits 3, and were ecliptic before. The centre keeps to the ecliptic.
    frames = (sky.turned(sky.TO_ECLIPTIC[name], positions.T) for name in ("icrs", "ecliptic"))
    craft = min(frames, key=lambda own: np.abs(own[2].mean(axis=-1)).mean())
    centre = craft.mean(axis=-1)
    place = centre[0] + 1j * centre[1]
    longitude = np.angle((place * np.exp(-2j * np.pi * times / YEAR)).sum())
    # Each craft dips below the ecliptic as the centre passes its perihelion.
    dips = -craft[2] @ np.exp(2j * np.pi * np.arange(3) / 3)
    orbit = Orbit(longitude, np.angle((place * dips.conj()).sum()))
    arms = np.roll(craft, -1, axis=-1) - craft
    arms /= np.linalg.norm(arms, axis=0)
    misfit = np.sqrt(((arms - orbit._arms(times).swapaxes(1, 2)) ** 2).sum(axis=0).mean())
    if not misfit < _MOST_MISFIT:
        warnings.warn(
            f"{file.filename}: its arms are {np.degrees(misfit):.0f}° from those of any orbit that gbflow "
            "models, so the annual modulation will not fit; give --sky isotropic",
            stacklevel=2,
        )
    return orbit
