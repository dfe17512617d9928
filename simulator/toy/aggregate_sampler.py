"""The toy population's aggregate path: lay out its tables and bins for the aggregate kernels.

Between the separation limits, a binary's frequency is independent of its u, with f^(-2p/3) uniform.
So one table serves all of a galaxy's bins.
"""

from typing import Any

import numpy as np
from scipy import special

from .. import aggregate, waveform
from ..arrays import Floats, Points, select
from ..batch import Batch
from ..draws import Draws
from ..threads import run_ranges
from . import laws, sampler, table
from .quadrature import CELL

_UNCUT = (
    waveform.FREQUENCY_UNIT * np.sqrt(2 * laws.MASS_MAX / laws.SEPARATION_MAX**3),
    waveform.FREQUENCY_UNIT * np.sqrt(2 * laws.MASS_MIN / laws.SEPARATION_MIN**3),
)
"""The frequencies at which the separation limits allow every pair of masses."""
_LEAST_CHIRP_WIDTH = 4 * CELL
_TABLE_COST, _BIN_COST = 20_000, 300
"""In binaries of the per-binary path. They only balance the threads."""
_NODES, _WEIGHTS = special.roots_sh_legendre(24)


def sample(batch: Batch, threads: int) -> Draws:
    tables, galaxies, bins, psd_unit = lay_out(batch, threads)
    singly = ~_tabulable(batch)
    bins["expected"][singly] = 0

    n_resolved, foreground = np.empty(bins.shape, np.int64), np.empty(bins.shape)
    run_ranges(
        lambda first, last: aggregate.split_bins(tables, galaxies, bins, first, last, n_resolved, foreground),
        np.full(bins.size, _BIN_COST),
        threads,
    )
    foreground *= psd_unit
    if singly.any():
        rest = sampler.sample(batch.cells(singly), threads)
        n_resolved[singly], foreground[singly] = rest.n_resolved[:, 0], rest.foreground[:, 0]
    return Draws(n_resolved, foreground)


def lay_out(batch: Batch, threads: int) -> tuple[Any, Any, Any, Floats]:
    """The tables, the records of the galaxies and of their bins, and each bin's PSD per unit of power."""
    shapes = np.empty(len(batch.keys), table.POINT)
    for name in table.POINT.names or ():
        shapes[name] = batch.points[name]
    is_new = np.append(True, shapes[1:] != shapes[:-1])  # realisations of a point share its table
    distinct, which = shapes[is_new], np.cumsum(is_new) - 1
    tables = np.empty((len(distinct), aggregate.NODES), np.float32)
    run_ranges(
        lambda first, last: table.build_tables(distinct, first, last, tables),
        np.full(len(distinct), _TABLE_COST),
        threads,
    )

    exponent = batch.points["separation_slope"] + 1
    galaxies = np.empty(len(batch.keys), aggregate.GALAXY)
    galaxies["key"], galaxies["ratio"] = batch.keys, batch.problem.pass_ratio(batch.points)
    galaxies["index"], galaxies["table"] = 2 / exponent, which

    lower, upper = batch.edges
    least_separation = waveform.separation(1.0, upper)  # at a total mass of 1
    rate = batch.points["n_binaries"] * _mean_tilt(select(batch.points, is_new))[which]
    rate /= laws.SEPARATION_MAX**exponent - laws.SEPARATION_MIN**exponent
    psd_unit = (waveform.STRAIN_UNIT / least_separation) ** 2 * batch.problem.psd_per_strain_squared[
        batch.bins
    ]

    bins = np.empty(batch.bins.shape, aggregate.BIN)
    bins["spread"] = np.expm1(2 / 3 * exponent[:, None] * np.log(upper / lower))
    bins["expected"] = rate[:, None] * least_separation ** exponent[:, None] * bins["spread"]
    bins["noise"], bins["number"] = batch.noise_psd / psd_unit, batch.bins
    return tables, galaxies, bins, psd_unit


def _mean_tilt(points: Points) -> Floats:
    """E[M^(p/3)], which sets how many binaries reach a frequency."""
    mean, std = points["mass_mean"][:, None], points["mass_std"][:, None]
    low, high = np.maximum(mean - 5.5 * std, laws.MASS_MIN), np.minimum(mean + 5.5 * std, laws.MASS_MAX)
    mass = low + (high - low) * _NODES
    weight = _WEIGHTS * np.exp(-0.5 * ((mass - mean) / std) ** 2)
    tilt = (mass[:, :, None] + mass[:, None, :]) ** ((points["separation_slope"][:, None, None] + 1) / 3)
    return (tilt * weight[:, :, None] * weight[:, None, :]).sum(axis=(1, 2)) / weight.sum(axis=1) ** 2


def _tabulable(batch: Batch) -> np.ndarray:
    """Where the table holds: in bins that the separation limits do not cut, and for masses it resolves."""
    lower, upper = batch.edges
    chirp_width = 10 / 3 * batch.points["mass_std"] / (np.sqrt(2) * batch.points["mass_mean"])
    return (lower >= _UNCUT[0]) & (upper <= _UNCUT[1]) & (chirp_width >= _LEAST_CHIRP_WIDTH)[:, None]
