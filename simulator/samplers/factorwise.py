"""A large galaxy of any product with a density, binary by binary.

Every binary in the band gets a frequency, a chirp mass, an effective distance and an inclination.
Only the resolved ones then need their mass ratio and their direction.

Draw a product's binaries one by one, each factor from its quantiles, and apply equation (S) to them.

A *slice* is the binaries of a narrow range of ln f whose chirp masses follow one of the sources' laws.
PSDs are in units of the bin's noise.

Give a binary of known frequency and chirp mass the rest of its sources' coordinates.
"""

from typing import Any

import numba
import numpy as np
from numpy import float32, int32, uint32, uint64
from numpy.typing import NDArray

from .. import waveform
from ..populations.chirp_masses import (
    ChirpMassDistributions,
    above,
    log_strain_squared,
    pair_at,
    ratio_ranges,
)
from ..populations.component import Component
from ..populations.power_table import CELL, accumulate
from ..populations.sources import Sources
from ..populations.user_density import cell_centres, draw_in_cube
from ..problem import Problem
from ..runtime.arrays import Binaries, Floats, Hyperparameters, Ints, Singles, select
from ..runtime.compiled import CACHE, FASTMATH, Stream, inline, philox, poisson_quantile, uniforms, unit_float
from ..runtime.errors import InputError
from ..selection.kernels import OFFSET, absorb, kernel, random_boost
from .aggregate_kernel import FIRST_BITS, LAST_BITS, NODE_SHIFT, ODDS, fill_quantiles
from .draws import Batch

_GUIDE = (64,)
_GROUP_WIDTHS = 0.3, 0.04, 0.06
"""In ln f, in c and in the range of r that contact leaves, of the binaries that share a guide."""
_MOST_CELLS_OFF = 40


def complete(
    sources: Sources, point: Hyperparameters, frequency: Floats, chirp: Floats, rng: np.random.Generator
) -> Binaries:
    """`chirp` is c. Its law is interpolated, so a rare binary lies just past an edge, and is moved inside."""
    if "chirp_mass" in sources.bounds:
        return {"frequency": frequency, "chirp_mass": np.exp(0.3 * chirp).clip(*sources.bounds["chirp_mass"])}
    table = {name: np.empty(len(chirp)) for name in sources.bounds}
    left = np.arange(len(chirp))
    for attempt in range(2 * _MOST_CELLS_OFF):
        if not len(left):
            return table
        shift = CELL * ((attempt + 1) // 2) * (-1) ** (attempt + 1)
        found, is_possible = _draw_ratios(sources, point, frequency[left], chirp[left] + shift, rng)
        for name, values in found.items():
            table[name][left] = values
        left = left[~is_possible]
    raise InputError(
        f"{sources.name} has no binary at {frequency[left[0]]:.3g} Hz, though it has some beside it; "
        "make that edge a bound, or smooth it"
    )


def _draw_ratios(
    sources: Sources, point: Hyperparameters, frequency: Floats, chirp: Floats, rng: np.random.Generator
) -> tuple[Binaries, NDArray[np.bool_]]:
    least = np.broadcast_to(sources.least_mass(frequency), chirp.shape)
    starts, widths = ratio_ranges(chirp, above(sources.bounds, least), None)
    widths[1] *= sources.sides != (1, 0)

    def at(rows: np.ndarray, place: Floats) -> tuple[Binaries, Floats]:
        """`place` runs through the allowed r > 0, and then r < 0."""
        along = place * widths.sum(axis=0)[rows]
        beyond = along - widths[0, rows]
        binaries = pair_at(
            chirp[rows], np.where(beyond <= 0, starts[0, rows] + along, -starts[1, rows] - beyond)
        )
        total = binaries["mass_1"] + binaries["mass_2"]
        orbit = (
            frequency[rows] if sources.orbit == "frequency" else waveform.separation(total, frequency[rows])
        )
        binaries[sources.orbit] = orbit
        inside = {name: binaries[name].clip(*bounds) for name, bounds in sources.bounds.items()}
        logs = sources.log_density(point, select(inside, None))[0]
        logs = logs + np.log(inside["mass_1"] * inside["mass_2"] * orbit)
        is_allowed = (widths.sum(axis=0)[rows] > 0) & np.isclose(inside[sources.orbit], orbit, 1e-9, 0)
        return inside, np.where(is_allowed, logs, -np.inf)

    cells = np.floor(np.column_stack([np.log(frequency), chirp, widths.sum(axis=0)]) / _GROUP_WIDTHS)
    cells = cells @ [1e8, 1e4, 1]
    _, examples, group = np.unique(cells, return_index=True, return_inverse=True)
    guides = at(examples[:, None], cell_centres(_GUIDE)[0])[1]
    everyone = np.arange(len(chirp))
    (place,), logs = draw_in_cube(lambda cube: at(everyone, cube[0])[1], guides, _GUIDE, group, rng)
    return at(everyone, place)[0], logs > -np.inf


CHUNK = 512
LANES = 32
"""Chunks are padded to a multiple of this, so that no binary is left to a scalar loop."""
N_COLUMNS = 6
CHIRP, NEARNESS, COSINE, PLACE, POWER, MARGIN = (i * CHUNK for i in range(N_COLUMNS))
"""Where each column starts in a chunk: e^c over its least, 1 / d², cos ι, and the place in the slice."""

SLICE = np.dtype(
    [(name, np.int64) for name in ("number", "law", "bin", "part")] + [("unit", float32), ("rise", float32)]
)
"""`unit` is the PSD of the least chirp mass at 1 kpc, at the slice's start, and `rise` its growth in ln."""

_BINARIES = int(Stream.BINARIES)
_ONE = float32(1)


@inline
def _odds_bits(word: uint32) -> int32:
    bits = float32(unit_float(word) / unit_float(uint32(~word))).view(int32)
    return int32(min(max(bits, int32(FIRST_BITS)), int32(LAST_BITS - 1)) - int32(FIRST_BITS))


@inline
def _quantile(quantiles: Singles, bits: int32) -> float32:
    node = uint32(bits >> NODE_SHIFT)
    after = float32(int32(bits & ((1 << NODE_SHIFT) - 1))) * float32(2.0**-NODE_SHIFT)
    return quantiles[node] + after * (quantiles[uint32(node + uint32(1))] - quantiles[node])


@numba.njit(cache=CACHE, nogil=True, fastmath=FASTMATH, error_model="numpy")
def _draw_chunk(galaxy: Any, slice_: Any, chunk: int, out: Singles) -> int:
    """Fill `out` with one chunk of a slice's binaries, and return its length."""
    key, chirps, nearness, softness, is_inclined = galaxy
    count = min(CHUNK, slice_.number - chunk * CHUNK)
    padded = (count + LANES - 1) // LANES * LANES
    words = out.view(int32)
    first = uint32(chunk * CHUNK)
    part = uint32(slice_.part)
    bin_ = uint32(slice_.bin)
    for i in range(padded):
        a, b, c, d = philox(key, uint32(first + uint32(i)), part, bin_, uint32(_BINARIES))
        words[CHIRP + i] = _odds_bits(a)
        words[NEARNESS + i] = _odds_bits(b)
        words[COSINE + i] = int32(c)
        words[MARGIN + i] = int32(d)
    own = chirps[uint64(slice_.law)]
    for i in range(padded):
        out[CHIRP + i] = _quantile(own, float32(out[CHIRP + i]).view(int32))
        out[NEARNESS + i] = _quantile(nearness, float32(out[NEARNESS + i]).view(int32))

    unit = slice_.unit
    rise = slice_.rise
    for i in range(padded):
        word = float32(out[COSINE + i]).view(int32)
        cosine = (float32(int32(word >> 16)) + float32(0.5)) * float32(2.0**-15)
        place = (float32(int32(word & 0xFFFF)) + float32(0.5)) * float32(2.0**-16)
        square = cosine * cosine
        of_tilt = (_ONE + square * (float32(6) + square)) * float32(5 / 16) if is_inclined else _ONE
        of_frequency = _ONE + rise * place * (_ONE + float32(0.5) * rise * place)
        out[COSINE + i] = cosine
        out[PLACE + i] = place
        out[POWER + i] = unit * of_frequency * of_tilt * out[CHIRP + i] * out[NEARNESS + i]
    for i in range(padded if softness else 0):
        out[MARGIN + i] = out[POWER + i] * random_boost(float32(out[MARGIN + i]).view(uint32), softness)
    for i in range(0 if softness else padded):
        out[MARGIN + i] = out[POWER + i]
    return count


@kernel
def split_bins(galaxy: Any, slices: Any, starts: Ints, ratio: float) -> tuple[Ints, Floats, Floats]:
    """Each bin's count, its foreground and its least resolved margin. Its slices begin at `starts`."""
    n_resolved = np.zeros(len(starts) - 1, np.int64)
    foreground = np.zeros(len(n_resolved))
    cuts = np.full(len(n_resolved), np.inf)
    columns = np.empty(N_COLUMNS * CHUNK, float32)
    room = np.empty((2, 4 * CHUNK))
    for j in range(len(n_resolved)):
        state = room, 0, 0.0
        for k in range(starts[j], starts[j + 1]):
            for chunk in range((slices[k].number + CHUNK - 1) // CHUNK):
                n = _draw_chunk(galaxy, slices[k], chunk, columns)
                state = absorb(
                    columns[MARGIN : MARGIN + n], columns[POWER : POWER + n], 1.0, ratio, state, False
                )
        loud, n_resolved[j], foreground[j] = absorb(columns[:0], columns[:0], 1.0, ratio, state, True)
        if n_resolved[j]:
            cuts[j] = loud[0, : n_resolved[j]].min()
    return n_resolved, foreground, cuts


@kernel
def redraw_resolved(galaxy: Any, slices: Any, cuts: Floats, total: int) -> tuple[Ints, Floats]:
    """Draw the galaxy again: the slice and the columns of each binary that reaches its slice's cut."""
    columns = np.empty(N_COLUMNS * CHUNK, float32)
    owners = np.empty(total, np.int64)
    resolved = np.empty((N_COLUMNS, total))
    count = 0
    for k in range(len(slices)):
        for chunk in range((slices[k].number + CHUNK - 1) // CHUNK):
            for i in range(_draw_chunk(galaxy, slices[k], chunk, columns)):
                if columns[MARGIN + i] >= cuts[k] and count < total:
                    owners[count] = k
                    resolved[:, count] = columns[i::CHUNK]
                    count += 1
    return owners[:count], resolved[:, :count]


LEAST_BINARIES = 2e6
"""A smaller galaxy streams through its population's `draw`, which shares no table with `aggregate`."""
LEAST_IN_SATELLITE = 2e4
"""A satellite is small, but a Milky Way's mocks should not wait for each of its binaries to be placed."""
_WIDEST_SLICE = 0.01
_MOST_PARTS = 1 << 12
"""Of one bin: the slices of ten e-folds in frequency, with two laws each, are fewer."""


def applies(problem: Problem, point: Hyperparameters) -> bool:
    population = problem.population.first
    return (
        population.has_density
        and point["n_binaries"][0] > (LEAST_IN_SATELLITE if population.space.satellite else LEAST_BINARIES)
        and not problem.fixed_total
        and population.is_tabulable(point)[0]
    )


def sample(batch: Batch, resolved: bool) -> tuple[Ints, Floats, Binaries]:
    """The counts, the foreground and, if asked, the resolved binaries of a batch of one galaxy."""
    population = batch.problem.population.first
    point = batch.points
    slices, starts, log_frequency, widths, chirps = _lay_out(batch)
    steps = population.nodes.steps
    nearer = np.append(0, population.nodes.step_shares(point).cumsum())
    # In the cube of the distance, the number of the nearest binaries is linear.
    nearness = np.interp(ODDS / (1 + ODDS), nearer, steps**3) ** (-2 / 3)
    selection = batch.selection(0)
    softness = np.float32(selection.relative_scatter)
    galaxy = batch.keys[0], chirps, nearness.astype(np.float32), softness, population.inclined
    counts, foreground, cuts = split_bins(galaxy, slices, starts, selection.pass_ratio)
    table: Binaries = {}
    if resolved:
        owners, columns = redraw_resolved(galaxy, slices, cuts.repeat(np.diff(starts)), counts.sum())
        rng = np.random.default_rng(int(batch.keys[0]))
        places = columns[PLACE // CHUNK] + rng.uniform(-0.49, 0.49, len(owners)) / 2**16
        table = _completed(
            population, point, np.exp(log_frequency[owners] + widths[owners] * places), columns, rng
        )
    return counts, foreground * batch.noise_psd[0], table


def _lay_out(batch: Batch) -> tuple[Any, Ints, Floats, Floats, Singles]:
    """The slices; where each bin's begin; their starts and widths in ln f; and the laws' quantiles."""
    sources = batch.problem.population.first.sources
    knots = sources.knots()
    low, high = np.log(batch.edges)[:, 0].clip(*knots.log_frequency[[0, -1]])
    lengths = 2 * np.ceil((high - low) / _WIDEST_SLICE).clip(1, _MOST_PARTS // 2).astype(int)
    starts = np.append(0, lengths.cumsum())
    owner = np.repeat(np.arange(len(lengths)), lengths)
    part = np.arange(len(owner)) - starts[owner]
    widths = (2 * (high - low) / lengths)[owner]
    log_frequency = low[owner] + widths * (part // 2)

    laws = ChirpMassDistributions(knots, np.exp(log_frequency + widths / 2))
    (shapes,), log_rates = laws.evaluate(batch.points)
    side = part % 2, np.arange(len(part))
    rates = laws.rates(log_rates - sources.log_norm(batch.points)[:, None])[0] * laws.weights[side]

    slices = np.empty(len(owner), SLICE)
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
    population: Component,
    point: Hyperparameters,
    frequency: Floats,
    columns: Floats,
    rng: np.random.Generator,
) -> Binaries:
    chirp, nearness, cosine, _, power, margin = columns
    chirp = np.log(chirp) + population.sources.knots().chirps[0] - CELL / 2
    table = complete(population.sources, point, frequency, chirp, rng)
    # If the masses were moved inside an edge, the distance keeps the strain that was thresholded.
    nearby = waveform.strain(table | {"distance": np.ones(len(chirp))})
    radius = nearby / np.sqrt(nearness * np.exp(chirp + log_strain_squared(waveform.frequency(table))))
    place = population.nodes.place(point, radius, rng) if population.has_sky else {}
    table["distance"] = place.pop("distance", radius.clip(*population.space.bounds["distance"]))
    table |= ({"cos_inclination": cosine} if population.inclined else {}) | place
    offsets = point["snr_threshold"] * (1 - np.sqrt(power / margin))
    return table | ({OFFSET: offsets} if point["snr_scatter"][0] else {})
