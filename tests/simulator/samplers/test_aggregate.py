import itertools

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from gbflow.simulator import InputError, Problem, Simulator, waveform
from gbflow.simulator.populations.models import toy
from gbflow.simulator.populations.power_table import CELL
from gbflow.simulator.runtime.arrays import flatten
from gbflow.simulator.runtime.compiled import Stream, philox
from gbflow.simulator.samplers import aggregate_kernel as aggregate
from gbflow.simulator.samplers.aggregate import AggregateSampler
from gbflow.simulator.samplers.draws import Batch
from gbflow.simulator.selection import thresholding

FALSE_ALARM = 1e-4


def planned(problem, params, bins):
    batch = Batch(problem, flatten(problem.complete(params)), np.ones(1, np.uint64), np.array([bins]))
    return AggregateSampler(problem).plan(batch)


def at(*quantiles):
    complete = Problem().from_quantiles(np.array(quantiles, float))
    return {name: float(complete[name]) for name in Problem().priors}


def disagreement(problem, params, n, n_aggregate=None, sample=None):
    """Per-bin two-sample p-values for N and S, and the offset of the total count with its sampling error."""
    singly = Simulator(problem).sample(params, n, seed=1)
    many = (sample or Simulator(problem, method="aggregate").sample)(params, n_aggregate or n, seed=2)
    pairs = (many.n_resolved[:n], singly.n_resolved), (many.foreground[:n], singly.foreground)
    pvalues = np.concatenate([stats.ks_2samp(a, b, axis=0, method="asymp").pvalue for a, b in pairs])
    ours, theirs = many.n_resolved.sum(axis=1), singly.n_resolved.sum(axis=1)
    return pvalues, (ours.mean() - theirs.mean()) / max(theirs.std(), 1e-9), np.sqrt(1 / n + 1 / len(ours))


def consistent_with_chance(pvalues):
    """No single p-value too small, and not too many below 1%. Ties only make the test conservative."""
    too_many = stats.binom.isf(FALSE_ALARM, len(pvalues) // 2, 0.01) * 2  # N and S of one bin are correlated
    return pvalues.min() > FALSE_ALARM / len(pvalues) and (pvalues < 0.01).sum() <= too_many


HYPERPARAMETERS = {
    "fiducial": {},
    "fiducial, 1e7": {"n_binaries": 1e7},
    "all low": at(0, 0, 0, 0, 0, 0),
    "all high": at(1, 1, 1, 1, 1, 1) | {"n_binaries": 1e7},
    "tight bulge, equal heavy masses": at(1, 0, 0, 1, 0, 1) | {"n_binaries": 1e7},
    "light and sparse": at(0, 0, 1, 1, 1, 0) | {"n_binaries": 5e5, "snr_threshold": 12},
    "light in a tight bulge": at(0, 0, 1, 0, 0, 1) | {"n_binaries": 1e7, "snr_threshold": 5},
    "broad masses, small disk": at(0, 1, 0, 0, 1, 0) | {"snr_threshold": 5},
    "heavy, broad bulge": at(1, 0, 1, 0, 1, 1) | {"n_binaries": 3e6},
    "broad masses, tight bulge": at(1, 1, 0, 1, 0, 0.5) | {"n_binaries": 5e5, "snr_threshold": 12},
    "light, wide disk": at(0, 1, 1, 1, 0, 0) | {"n_binaries": 1e7},
    "middle, quiet detector": at(0.3, 0.7, 0.4, 0.6, 0.2, 0.8) | {"n_binaries": 3e6, "oms_noise": 0.5},
}


@pytest.mark.slow
@pytest.mark.parametrize("bin_width", [5e-5, 1e-5])
@pytest.mark.parametrize("name", HYPERPARAMETERS)
def test_aggregate_against_single_binaries_in_full(name, bin_width):
    """The per-bin tests take 2,000 galaxies each. The total takes more of the cheap kind."""
    pvalues, offset, error = disagreement(
        Problem(grid={"bin_width": bin_width}), HYPERPARAMETERS[name], 2000, 8000
    )
    print(f"least p {pvalues.min():.1e} of {len(pvalues)}, {(pvalues < 0.01).mean():.1%} below 1%", end=", ")
    print(f"total {offset:+.3f} ± {error:.3f} σ")
    assert consistent_with_chance(pvalues)
    assert abs(offset) < 0.1


@pytest.mark.parametrize(
    ("name", "grid", "extra"),
    [
        ("fiducial", {}, {}),
        ("light and sparse", {"bin_width": 1e-5}, {}),
        ("tight bulge, equal heavy masses", {}, {"n_binaries": 5e5}),
        ("fiducial", {"bin_width": 4.7e-3}, {}),
        ("fiducial", {"f_max": 3.1e-4, "bin_width": 1e-7}, {"n_binaries": 3e7}),
        ("fiducial", {"f_min": 1e-5, "f_max": 0.10001, "bin_width": 1e-3}, {"n_binaries": 2e5}),
        ("fiducial", {}, {"snr_threshold": 0.8, "n_binaries": 3e5}),
        ("fiducial", {}, {"snr_threshold": 300, "n_binaries": 3e5}),
        ("fiducial", {}, {"mass_mean": 1.44, "mass_std": 0.02, "n_binaries": 1e5}),
    ],
)
@pytest.mark.slow
def test_aggregate_against_single_binaries_on_any_grid_and_threshold(name, grid, extra):
    pvalues, offset, error = disagreement(Problem(grid=grid), HYPERPARAMETERS[name] | extra, 800)
    assert consistent_with_chance(pvalues)
    assert abs(offset) < stats.norm.isf(FALSE_ALARM) * error


@pytest.mark.parametrize("factor", [pytest.param(1, marks=pytest.mark.slow), 2])
def test_that_check_fails_when_the_bulk_s_variance_is_wrong(monkeypatch, factor):
    draw_bulk = aggregate.draw_bulk
    wrong = numba.njit(
        lambda key, j, k, mean, variance, third: draw_bulk(key, j, k, mean, factor * variance, third)
    )
    monkeypatch.setattr(aggregate, "draw_bulk", wrong)
    monkeypatch.setattr(aggregate, "draw_bulks", numba.njit(nogil=True)(aggregate.draw_bulks.py_func))
    params = HYPERPARAMETERS["tight bulge, equal heavy masses"] | {"n_binaries": 3e5}
    pvalues, _, _ = disagreement(Problem(), params, 2000)
    print(f"variance ×{factor}: least p {pvalues.min():.1e}, {(pvalues < 0.01).mean():.0%} below 1%")
    assert consistent_with_chance(pvalues) == (factor == 1)


@pytest.mark.parametrize("corner", list(itertools.product([0, 1], repeat=6))[::3])
def test_the_table_gives_the_right_number_and_power(corner):
    """Against direct integration, for the first bin's binaries beneath about the loudest 0.4%."""
    problem, params = Problem(), at(*corner)
    table = problem.population.power_table(problem.grid)
    (shares,), (weights,) = table.evaluate(flatten(problem.complete(params)))
    parts = np.flatnonzero(table.bins == 0)

    nodes, rule = special.roots_sh_legendre(150)
    mass = toy.MASS_MIN + (toy.MASS_MAX - toy.MASS_MIN) * nodes
    weight = special.softmax(np.log(rule) + stats.norm.logpdf(mass, params["mass_mean"], params["mass_std"]))
    total, product, pair = (
        f.outer(x, x).ravel() for f, x in ((np.add, mass), (np.multiply, mass), (np.multiply, weight))
    )
    nodes, rule = special.roots_sh_legendre(8)
    power, frequency = params["separation_slope"] + 1, 3e-4 + 5e-5 * nodes
    a = waveform.separation(total[:, None], frequency)
    number = pair[:, None] * power * a**power / (toy.SEPARATION_MAX**power - toy.SEPARATION_MIN**power)
    number *= 2 / 3 / frequency * 5e-5 * rule  # d ln a
    assert weights[parts].sum() * shares[0].sum() == pytest.approx(number.sum(), rel=2e-5)

    # A smooth cut, so that the comparison does not depend on where a cell's edge falls.
    ours = np.exp(table.first_edge[parts, None] + CELL * (np.arange(shares.shape[1]) + 0.5))
    cut = ours[0, np.searchsorted(shares[0].cumsum(), 0.996)]
    distance = np.geomspace(toy.DISTANCE_MIN, 500, 40_000)
    per_cell = toy.space(params, distance) * np.gradient(distance)
    nearby = (waveform.STRAIN_UNIT * product[:, None] / a) ** 2
    levels = np.geomspace(nearby.min(), nearby.max(), 300)
    means = (per_cell / (distance**2 + levels[:, None] / cut)).sum(axis=1) / per_cell.sum()
    expected = (number * nearby * np.exp(np.interp(np.log(nearby), np.log(levels), np.log(means)))).sum()
    assert weights[parts] @ (ours / (1 + ours / cut)) @ shares[0] == pytest.approx(expected, rel=3e-4, abs=0)


def test_the_bulk_has_its_three_cumulants():
    n = 200_000
    draws = numba.njit(
        lambda: np.array([aggregate.draw_bulk(np.uint64(k), 3, 0, 50.0, 4.0, 2.6) for k in range(n)])
    )()
    assert stats.kstest(draws, stats.gamma(4 / 0.325**2, 50 - 4 / 0.325, 0.325).cdf).pvalue > FALSE_ALARM
    assert abs(stats.kstat(draws, 3) - 2.6) < 4 * 8 * np.sqrt(8 / n)


@settings(max_examples=25)
@given(
    st.lists(st.floats(0, 1), min_size=6, max_size=6), st.floats(4, 9), st.floats(2, 30), st.integers(0, 93)
)
def test_the_kernel_equals_its_reference_implementation(quantiles, log_size, rho, j):
    problem, params = Problem(), at(*quantiles) | {"n_binaries": 10**log_size, "snr_threshold": rho}
    plan, complete = planned(problem, params, [j]), problem.complete(params)
    loud, cuts = [], []
    for group in plan.groups:
        counters = range(int(group["loud_fraction"] * group["expected"] * 1.5 / 32 + 3) * 8)
        words = [
            philox(np.uint64(1), *np.array([i, group["counter"], j, Stream.LOUD], np.uint32))
            for i in counters
        ]
        gaps = (np.reshape(words, (-1, 8, 4)).swapaxes(1, 2).ravel() // 2 + 0.5) / 2**31
        tail = np.cumsum(-np.log(gaps)) / group["expected"]
        tail = np.append(tail[tail < group["loud_fraction"]], min(group["loud_fraction"], 1 - 1e-12))
        *powers, cut = group["psd_unit"] * np.interp(
            tail / (1 - tail), aggregate.ODDS, plan.quantiles[group["histogram"]]
        )
        loud, cuts = [*loud, *powers], [*cuts, cut]

    # The bulk goes in as many equal binaries, each as loud as its loudest member may be.
    bulk = plan.bulks.item()
    members = np.full(n_members := int(np.ceil(bulk / min(cuts))), bulk / max(n_members, 1))
    strain = np.sqrt(
        np.append(loud, members) * problem.noise_psd(complete)[j] / problem.psd_per_strain_squared[j]
    )
    frequency = np.full(len(strain), problem.grid.centres[j])
    n_resolved, foreground, resolved = thresholding.reference_threshold(
        frequency, strain, problem, problem.complete(params)
    )

    draws = Simulator(method="aggregate").sample(params, seed=np.array([1]), bins=[j])
    assert not resolved[len(loud) :].any()
    assert draws.n_resolved.item() == n_resolved[j]
    assert draws.foreground.item() == pytest.approx(foreground[j], rel=1e-3, abs=0)


def test_the_number_drawn_singly_does_not_grow_with_the_galaxy():
    def drawn(size):
        groups = planned(Problem(), {"n_binaries": size}, range(94)).groups
        return groups["loud_fraction"] @ groups["expected"]

    assert drawn(1e8) < 2 * drawn(1e6) < 60_000


def test_an_empty_galaxy_and_what_the_method_cannot_give():
    assert not Simulator(method="aggregate").sample({"n_binaries": 0}).foreground.any()
    with pytest.raises(InputError, match="need method 'binaries'"):
        Simulator(method="aggregate").sample(resolved=True)
    with pytest.raises(InputError, match="fixed_total"):
        Simulator(Problem(fixed_total=True), method="aggregate")
