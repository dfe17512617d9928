"""A large galaxy of any product with a density, binary by binary.

Every binary in the band gets a frequency, a chirp mass, an effective distance and an inclination.
Only the resolved ones then need their mass ratio and their direction.
"""

from typing import Any

import numpy as np

from ..physics import sky, waveform
from ..populations.factors.chirp_laws import ChirpLaws, log_strain_squared
from ..populations.factors.completion import complete
from ..populations.product import Product
from ..populations.table import CELL, accumulate
from ..problem import Problem
from ..runtime.arrays import Binaries, Floats, Ints, Points, Singles
from ..runtime.philox import Stream, poisson_quantile, uniforms
from ..selection.batch import Batch
from ..selection.kernels import OFFSET
from . import factorwise_kernel as kernels
from .aggregate_kernel import ODDS, fill_quantiles

LEAST_BINARIES = 2e6
"""A smaller galaxy streams through its population's `draw`, which shares no table with `aggregate`."""
_WIDEST_SLICE = 0.01
_MOST_PARTS = 1 << 12
"""Of one bin: the slices of ten e-folds in frequency, with two laws each, are fewer."""


def applies(problem: Problem, point: Points) -> bool:
    population = problem.population
    is_product = isinstance(population, Product) and population.has_density
    return (
        is_product
        and point["n_binaries"][0] > LEAST_BINARIES
        and not problem.fixed_total
        and population.is_tabulable(point)[0]
    )


def sample(batch: Batch, resolved: bool) -> tuple[Ints, Floats, Binaries]:
    """The counts, the foreground and, if asked, the resolved binaries of a batch of one galaxy."""
    population: Any = batch.problem.population
    point = batch.points
    slices, starts, log_frequency, widths, chirps = _lay_out(batch)
    steps = population.nodes.steps
    nearer = np.append(0, population.nodes.step_shares(point).cumsum())
    # In the cube of the distance, the number of the nearest binaries is linear.
    nearness = np.interp(ODDS / (1 + ODDS), nearer, steps**3) ** (-2 / 3)
    selection = batch.selection(0)
    softness = np.float32(selection.relative_scatter)
    galaxy = batch.keys[0], chirps, nearness.astype(np.float32), softness, population.inclined
    counts, foreground, cuts = kernels.split_bins(galaxy, slices, starts, selection.pass_ratio)
    table: Binaries = {}
    if resolved:
        owners, columns = kernels.redraw_resolved(galaxy, slices, cuts.repeat(np.diff(starts)), counts.sum())
        rng = np.random.default_rng(int(batch.keys[0]))
        places = columns[kernels.PLACE // kernels.CHUNK] + rng.uniform(-0.49, 0.49, len(owners)) / 2**16
        table = _completed(
            population, point, np.exp(log_frequency[owners] + widths[owners] * places), columns, rng
        )
    return counts, foreground * batch.noise_psd[0], table


def _lay_out(batch: Batch) -> tuple[Any, Ints, Floats, Floats, Singles]:
    """The slices; where each bin's begin; their starts and widths in ln f; and the laws' quantiles."""
    sources = batch.problem.population.sources  # type: ignore[attr-defined]
    knots = sources.knots()
    low, high = np.log(batch.edges)[:, 0].clip(*knots.log_frequency[[0, -1]])
    lengths = 2 * np.ceil((high - low) / _WIDEST_SLICE).clip(1, _MOST_PARTS // 2).astype(int)
    starts = np.append(0, lengths.cumsum())
    owner = np.repeat(np.arange(len(lengths)), lengths)
    part = np.arange(len(owner)) - starts[owner]
    widths = (2 * (high - low) / lengths)[owner]
    log_frequency = low[owner] + widths * (part // 2)

    laws = ChirpLaws(knots, np.exp(log_frequency + widths / 2))
    (shapes,), log_rates = laws.evaluate(batch.points)
    side = part % 2, np.arange(len(part))
    rates = laws.rates(log_rates - sources.log_norm(batch.points)[:, None])[0] * laws.weights[side]

    slices = np.empty(len(owner), kernels.SLICE)
    slices["law"] = laws.shapes[side]
    slices["bin"] = bins = batch.bins[0, owner]
    slices["part"] = part
    chances = uniforms(batch.keys, (bins * _MOST_PARTS + part)[None], int(Stream.COUNTS))[0, 0]
    slices["number"] = poisson_quantile(chances, batch.points["n_binaries"] * rates * widths)
    least = knots.chirps[0] - CELL / 2 + log_strain_squared(np.exp(log_frequency))
    slices["unit"] = np.exp(least) * batch.problem.psd_per_strain_squared[bins] / batch.noise_psd[0, owner]
    slices["rise"] = 4 / 3 * widths

    quantiles = np.empty((len(shapes), len(ODDS)), np.float32)
    sums = np.empty((shapes.shape[1] + 1, 4))
    for shape, own in zip(shapes, quantiles, strict=True):
        accumulate(shape, sums, 1.0)
        fill_quantiles(sums, own)
    return slices, starts, log_frequency, widths, quantiles


def _completed(
    population: Any, point: Points, frequency: Floats, columns: Floats, rng: np.random.Generator
) -> Binaries:
    chirp, nearness, cosine, _, power, margin = columns
    chirp = np.log(chirp) + population.sources.knots().chirps[0] - CELL / 2
    table = complete(population.sources, point, frequency, chirp, rng)
    # If the masses were moved inside an edge, the distance keeps the strain that was thresholded.
    nearby = sky.strain(table | {"distance": np.ones(len(chirp))})
    radius = nearby / np.sqrt(nearness * np.exp(chirp + log_strain_squared(waveform.frequency(table))))
    place = population.nodes.place(point, radius, rng) if population.has_sky else {}
    table["distance"] = place.pop("distance", radius.clip(*population.space.bounds["distance"]))
    table |= ({"cos_inclination": cosine} if population.inclined else {}) | place
    offsets = point["snr_threshold"] * (1 - np.sqrt(power / margin))
    return table | ({OFFSET: offsets} if point["snr_scatter"][0] else {})
