"""The exact likelihood of a Poisson galaxy, given its population's density.

One bin's factor of the exact likelihood. It is equation (X) of docs/exact.md.

PSDs are in units of the bin's noise. With x*(S) = (1 + S) r / (1 + r), the loudest that an unresolved
binary can be, the factor is

    L(d | 0) exp[-μ(0)] + ∫ L(d | S) exp[-μ(x*)] F(S; x*) dS,   from 0 to S_max.

Where few binaries make up S, F comes from a recursion on a lattice. Elsewhere it is a saddle point.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gbflow.emulator.bin_flow_kernels import inline, kernel, log_normal_density
from gbflow.simulator.physics.observables import signal
from gbflow.simulator.populations.power_table import accumulate, beneath, scale_parts
from gbflow.simulator.runtime.arrays import Floats, Hyperparameters, Ints, flatten, select
from gbflow.simulator.runtime.errors import InputError
from gbflow.simulator.runtime.jobs import run_ranges
from gbflow.simulator.samplers.draws import Draws

from ..observation import Observation
from .resolved import Term, differences, is_costly

FEW = 6.0
"""The lattice serves while the variance of S is below this many x*²."""
LATTICE_POINTS = 2048
LEAST_JUMPS = 10
MOST_JUMPS = 64
DROP = 9.0
"""The quadrature covers the integrand until its logarithm has fallen by this much."""
_NODES, _WEIGHTS = special.roots_sh_legendre(14)
_NOTHING = -1e30


class Bin(NamedTuple):
    """One bin at one parameter point: the sum of a few shifted and scaled tables.

    Attributes:
        sums: Per table and cell edge, the share beneath it and its first three moments: (tables, edges, 4).
        parts: Per shifted table, its index, ln of its first edge, and the factors on the four sums.
        ratio: r / (1 + r), with r = ρ² / (T Δf).
        excess, sigma: ln(d / S_n), and its error.
    """

    sums: Floats
    parts: Floats
    n_parts: int
    expected: float
    ratio: float
    log_ratio: float
    excess: float
    sigma: float


@inline
def _beneath(bin_: Bin, log_x: float) -> tuple[float, float, float, float]:
    """The expected number of binaries fainter than x, and the first three cumulants of their sum."""
    return beneath(bin_.sums, bin_.parts, 0, bin_.n_parts, log_x)


@inline
def _log_add(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))


@inline
def log_saddle_density(log_y: float, y: float, mean: float, variance: float, third: float) -> float:
    """ln of the density of ln S at y = S / mean, for the Tweedie law with these cumulants.

    Unlike a shifted gamma it reaches down to S = 0, and its saddle point has a closed form.
    """
    size = mean * mean / variance
    index = max(mean * third / (variance * variance), 1.0001)
    index = index if abs(index - 2) > 1e-4 else 2.0001
    power = math.exp(min((2 - index) * log_y, 200.0))
    deviance = (power - 1 - (2 - index) * (y - 1)) / ((1 - index) * (2 - index))
    second_order = min(max(index * (index - 3) / (24 * size * power + 1e-300), -0.1), 0.1)
    return -size * deviance + 0.5 * math.log(size / (2 * math.pi)) + (1 - index / 2) * log_y + second_order


@kernel
def _log_integrand(bin_: Bin, log_s: float) -> float:
    """Per d ln S."""
    s = math.exp(log_s)
    log_total = math.log(1 + s)
    number, mean, variance, third = _beneath(bin_, bin_.log_ratio + log_total)
    if not third > 1e-140:
        return _NOTHING
    density = log_saddle_density(math.log(s / mean), s / mean, mean, variance, third)
    data = log_normal_density((log_total - bin_.excess) / bin_.sigma)
    return max(number - bin_.expected + density + data, _NOTHING)


@kernel
def _by_saddle(bin_: Bin, low: float, high: float, guess: float, negligible: float) -> float:
    """ln of the integral over ln S from `low` to `high`, around its highest peak."""
    peak = high
    height = _log_integrand(bin_, high)
    for start in (guess, math.log(max(math.expm1(bin_.excess), 1e-30))):
        start = min(max(start, low), high)
        value = _log_integrand(bin_, start) if start != peak else height
        if value > height:
            peak = start
            height = value
    if height <= negligible:
        return _NOTHING

    # Newton's method on parabolas, with the stencil kept near the peak's own width.
    _, mean, variance, _ = _beneath(bin_, bin_.log_ratio + math.log1p(math.exp(peak)))
    width = min(math.sqrt(variance) / mean, bin_.sigma, 0.5)
    slope = 0.0
    curvature = 0.0
    for _ in range(40):
        above = _log_integrand(bin_, peak + width)
        below = _log_integrand(bin_, peak - width)
        slope = (above - below) / (2 * width)
        curvature = max((2 * height - above - below) / width**2, 0.04 / width**2)
        step = min(max(min(max(slope / curvature, -2.0), 2.0), low - peak), high - peak)
        value = _NOTHING
        while abs(step) > 0.7 * width:
            value = _log_integrand(bin_, peak + step)
            if value > height:
                break
            step /= 3
        if value <= height:
            break
        peak = peak + step
        height = value
        width = min(curvature**-0.5, 0.5)

    reach = math.sqrt(slope * slope + 2.4 * DROP * curvature)
    left = 2.4 * DROP / (reach + slope + 1e-9)
    right = 2.4 * DROP / (reach - slope + 1e-9)
    while peak - left > low and _log_integrand(bin_, peak - left) > height - DROP:
        left *= 1.3
    while peak + right < high and _log_integrand(bin_, peak + right) > height - DROP:
        right *= 1.3
    low, high = max(peak - left, low), min(peak + right, high)
    total = 1e-300
    for k in range(len(_NODES)):
        total += _WEIGHTS[k] * math.exp(
            min(_log_integrand(bin_, low + (high - low) * _NODES[k]) - height, 300.0)
        )
    return height + math.log(total * (high - low) + 1e-300)


@inline
def _with_jumps(mass: Floats, at: int, jump: int, rate: float) -> float:
    """Σ_n rate^n / n! × mass[at - n × jump]."""
    total = 0.0
    factor = 1.0
    n = 0
    while at >= 0 and abs(factor) > 1e-7:
        total += factor * mass[at]
        n += 1
        factor = factor * rate / n
        at = at - jump
    return total


@kernel
def _by_lattice(bin_: Bin, top: float, ceiling: float, mass: Floats, rates: Floats) -> tuple[float, float]:
    """ln of the integral from S = 0, atom included, and the S at which it stops. `top` is a typical x*."""
    jumps = int(min(max(2 * bin_.ratio / bin_.sigma, LEAST_JUMPS), MOST_JUMPS))
    step = top / (jumps + 0.5)
    base, shift, spread, _ = _beneath(bin_, math.log(top))
    end = shift + 6 * math.sqrt(spread) + 5 * top
    for _ in range(2):  # x* grows with S, and brings in more binaries
        _, mean, variance, third = _beneath(bin_, bin_.log_ratio + math.log1p(min(end, ceiling)))
        end = max(end, mean + 6 * math.sqrt(variance) + 5 * third / (variance + 1e-300))

    # Round each binary to the lattice. The smallest jump then restores the variance, and a shift the mean.
    above = base
    for k in range(jumps, 0, -1):
        below = _beneath(bin_, math.log((k - 0.5) * step))[0]
        rates[k] = max(above - below, 0.0)
        above = below
        spread -= rates[k] * (k * step) ** 2
    rates[1] = max(rates[1] + spread / step**2, 0.0)
    log_unit = 0.0  # of `mass`, which would underflow with hundreds of small jumps
    for k in range(1, jumps + 1):
        log_unit = log_unit - rates[k]
        shift = shift - rates[k] * k * step
        rates[k] = k * rates[k]
    size = int(min(max((min(end, ceiling) - shift) / step + 1.5, 1.0), LATTICE_POINTS))
    mass[0] = most = 1.0
    for i in range(1, size):  # Panjer's recursion
        total = 0.0
        for k in range(1, min(i, jumps) + 1):
            total += rates[k] * mass[i - k]
        mass[i] = total / i if total > 1e-200 else 0.0
        most = max(most, mass[i])
        if most > 1e50:
            for earlier in range(i + 1):
                mass[earlier] = mass[earlier] / most if mass[earlier] > 1e-100 else 0.0
            log_unit = log_unit + math.log(most)
            most = 1.0

    end = min(shift + (size - 0.5) * step, ceiling)
    nearest = min(max(bin_.excess, math.log1p(max(shift, 0.0))), math.log1p(end))
    best = log_normal_density((nearest - bin_.excess) / bin_.sigma)
    total = 0.0
    level = jumps
    inside = base
    for i in range(np.argmax(mass[:size] > 1e-15 * most), size):
        s = shift + i * step
        log_total = math.log1p(max(s, 0.0))
        while i > level and bin_.ratio * (1 + s) > (level + 1.5) * step:  # x* has passed another whole cell
            level += 1
            rate = _beneath(bin_, math.log((level + 0.5) * step))[0] - inside
            for later in range(size - 1, level - 1, -1):
                mass[later] = _with_jumps(mass, later, level, rate)
            inside += rate
        rate = _beneath(bin_, bin_.log_ratio + log_total)[0] - inside
        weight = _with_jumps(mass, i, level + (rate > 0), rate) * min(
            max((ceiling - s) / step + 0.5, 0.0), 1.0
        )
        if weight > 0:
            total += weight * math.exp(log_normal_density((log_total - bin_.excess) / bin_.sigma) - best)
    return (base - bin_.expected + log_unit + best + math.log(total) if total > 0 else _NOTHING), end


@kernel
def _log_factor(bin_: Bin, ceiling: float, mass: Floats, rates: Floats) -> float:
    atom = log_normal_density(bin_.excess / bin_.sigma) - bin_.expected
    if ceiling < 1e-12:
        return atom
    # The greatest foreground that is the mean of the binaries it leaves unresolved. Any lesser one would
    # need the hundreds of binaries between the two to be missing.
    typical = min(ceiling, 1e20)
    top = 0.0
    variance = 0.0
    for _ in range(50):
        top = min(bin_.ratio * (1 + typical), ceiling)
        _, mean, variance, _ = _beneath(bin_, math.log(top))
        previous = typical
        typical = min(mean, ceiling)
        if previous - typical < 0.01 * (1 + typical):
            break

    few = atom
    start = 0.1 * min(top, typical)
    if variance < FEW * top * top and mean < ceiling + 6 * math.sqrt(variance):
        few, start = _by_lattice(bin_, top, ceiling, mass, rates)
        few = max(few, atom)
    # With nothing resolved there is no ceiling; beyond this one, the model and the data both rule S out.
    ceiling = min(ceiling, 30 * max(typical, start, math.exp(min(bin_.excess + 6 * bin_.sigma, 100.0))))
    if not 0 < start < ceiling:
        return few
    guess = math.log(max(typical, start))
    return _log_add(few, _by_saddle(bin_, math.log(start), math.log(ceiling), guess, few - 2 * DROP))


@kernel
def log_factors(
    shares: Floats,
    expected: Floats,
    noise: Floats,
    ratios: Floats,
    ceilings: Floats,
    parts: Any,
    starts: Ints,
    spectrum: Floats,
    out: Floats,
) -> None:
    """Fill `out`, (points, bins). Bin j has the `parts` from starts[j], which `expected` scales.

    `spectrum` holds ln d and its error, and `ceilings` is S_max in units of the `noise`.
    """
    n_tables, n_cells = shares.shape[1:]
    most_nodes = max(starts[1:] - starts[:-1])  # np.diff takes seconds to compile
    sums = np.zeros((n_tables, n_cells + 1, 4))
    own = np.empty((most_nodes, 6))
    mass = np.empty(LATTICE_POINTS)
    rates = np.empty(MOST_JUMPS + 1)
    for point in range(len(out)):
        for table in range(n_tables):
            accumulate(shares[point, table], sums[table], 1.0)
        ratio = ratios[point] / (1 + ratios[point])
        for j in range(out.shape[1]):
            log_noise = math.log(noise[point, j])
            first, end = starts[j], starts[j + 1]
            total = scale_parts(parts[first:end], expected[point, first:end], log_noise, sums, own)
            data = spectrum[0, j] - log_noise, spectrum[1, j]
            bin_ = Bin(sums, own, end - first, total, ratio, math.log(ratio), *data)
            ceiling = ceilings[point, j]
            out[point, j] = _log_factor(bin_, ceiling, mass, rates) if ceiling >= 0 else -math.inf


_BIN_COST = 1000
"""In binaries of the simulator. It only balances the threads."""
_STEP = 1e-6


class ExactTerm(Term):
    """ln L, up to a constant. With `signal_only` it uses each binary's frequency and strain alone."""

    def __init__(self, observation: Observation, signal_only: bool, threads: int) -> None:
        self._problem = problem = observation.problem
        problem._require_sharp("the exact likelihood")
        self._threads = threads
        self.is_costly = is_costly(observation)
        self._sigma_dex = observation.sigma_dex
        self._band = observation.band
        psd = np.where(self._band, observation.psd, problem.noise_psd(problem.complete()))
        self._spectrum = np.array([np.log(psd), math.log(10) * observation.sigma_dex])
        binaries = signal(observation.resolved, problem.sky_response) if signal_only else observation.resolved
        self._density = problem.population.log_likelihood(binaries)
        self._table = problem.population.power_table(problem.grid)
        self._parts, self._starts = self._table.parts(problem.psd_per_strain_squared)

        # Each bin's resolved PSDs in rising order, with the sum of those before each.
        bins = observation.bins
        psd = observation.strain**2 * problem.psd_per_strain_squared[bins]
        self._psd = psd[np.lexsort((psd, bins))]
        self._filled, self._firsts = np.unique(np.sort(bins), return_index=True)
        self._before = np.concatenate(
            [np.append(0, np.cumsum(own))[:-1] for own in np.split(self._psd, self._firsts[1:])]
        )

    def __call__(self, points: Hyperparameters, galaxies: Draws | None = None) -> Floats:
        if points["snr_scatter"].any():
            raise InputError("the exact likelihood needs a sharp threshold, but snr_scatter is not 0")
        term = np.empty(len(points["n_binaries"]))

        def work(first: int, last: int) -> None:
            own = select(points, slice(first, last))
            term[first:last] = self.log_bins(own)[:, self._band].sum(axis=1) + self._density(own)

        run_ranges(work, np.full(len(term), _BIN_COST * self._problem.grid.n_bins), self._threads)
        with np.errstate(divide="ignore"):
            return term + (len(self._psd) * np.log(points["n_binaries"]) if len(self._psd) else 0)

    def gradient(self, points: Hyperparameters) -> Floats:
        return differences(self, self._problem, points, _STEP)

    def why_impossible(self, point: Hyperparameters) -> str:
        ceilings = self.ceilings(flatten(point))[0]
        if ceilings.min() >= 0:
            return ""
        return (
            f": in the bin at {self._problem.grid.centres[ceilings.argmin()]:g} Hz, "
            "a resolved binary fails the threshold against the noise and the fainter resolved ones"
        )

    def ceilings(self, points: Hyperparameters) -> Floats:
        """S_max / S_n, (points, bins): any more foreground, and a resolved binary would fail."""
        ratios, which = np.unique(self._problem.pass_ratio(points), return_inverse=True)
        room = np.full((len(ratios), self._problem.grid.n_bins), np.inf)
        if len(self._psd):
            for row, ratio in zip(room, ratios, strict=True):
                row[self._filled] = np.minimum.reduceat(self._psd / ratio - self._before, self._firsts)
        return room[which] / self._problem.noise_psd(points) - 1

    def log_bins(self, points: Hyperparameters) -> Floats:
        """Each bin's factor for its unresolved binaries and its spectrum, (points, bins)."""
        shares, weights = self._table.evaluate(points)
        noise = self._problem.noise_psd(points)
        out = np.empty_like(noise)
        log_factors(
            shares,
            weights * points["n_binaries"][:, None],
            noise,
            self._problem.pass_ratio(points),
            self.ceilings(points),
            self._parts,
            self._starts,
            self._spectrum,
            out,
        )
        return out - np.log(self._sigma_dex)
