import itertools

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from gbflow.simulator import InputError, Problem, Simulator, aggregate, reference, waveform
from gbflow.simulator.batch import Batch
from gbflow.simulator.philox import Stream, philox
from gbflow.simulator.toy import aggregate_sampler, laws

FALSE_ALARM = 1e-4


def laid_out(problem, params, key=1):
    points = problem.complete({name: [value] for name, value in ({"n_binaries": 1e6} | params).items()})
    batch = Batch(problem, points, np.array([key], np.uint64), np.arange(problem.grid.n_bins)[None])
    tables, galaxies, bins, psd_unit = aggregate_sampler.lay_out(batch, 1)
    moments = np.empty((4, aggregate.NODES))
    aggregate.tabulate_moments(tables[0], moments)
    return tables[0], moments, galaxies[0], bins[0], psd_unit[0], points


def at(*quantiles):
    point = Problem().from_quantiles(np.array(quantiles, float))
    return {name: float(point[name]) for name in Problem().priors}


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


POINTS = {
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
@pytest.mark.parametrize("name", POINTS)
def test_aggregate_against_single_binaries_in_full(name, bin_width):
    """The per-bin tests take 2,000 galaxies each. The total takes more of the cheap kind."""
    pvalues, offset, error = disagreement(Problem(grid={"bin_width": bin_width}), POINTS[name], 2000, 8000)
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
def test_aggregate_against_single_binaries_on_any_grid_and_threshold(name, grid, extra):
    pvalues, offset, error = disagreement(Problem(grid=grid), POINTS[name] | extra, 800)
    assert consistent_with_chance(pvalues)
    assert abs(offset) < stats.norm.isf(FALSE_ALARM) * error


@pytest.mark.parametrize("factor", [pytest.param(1, marks=pytest.mark.slow), 2])
def test_that_check_fails_when_the_bulk_s_variance_is_wrong(monkeypatch, factor):
    draw_bulk = aggregate.draw_bulk
    wrong = numba.njit(
        lambda key, number, mean, variance, third: draw_bulk(key, number, mean, factor * variance, third)
    )
    monkeypatch.setattr(aggregate, "draw_bulk", wrong)
    monkeypatch.setattr(aggregate, "split_bins", numba.njit(nogil=True)(aggregate.split_bins.py_func))
    params = POINTS["tight bulge, equal heavy masses"] | {"n_binaries": 3e5}
    pvalues, _, _ = disagreement(Problem(), params, 2000)
    print(f"variance ×{factor}: least p {pvalues.min():.1e}, {(pvalues < 0.01).mean():.0%} below 1%")
    assert consistent_with_chance(pvalues) == (factor == 1)


@pytest.mark.parametrize("corner", list(itertools.product([0, 1], repeat=6))[::3])
def test_the_table_gives_the_right_number_and_power(corner):
    """Against direct integration, for the binaries of the first bin with u below that of the loudest 0.4%."""
    problem = Problem()
    _, moments, galaxy, bins, psd_unit, point = laid_out(problem, at(*corner))
    nodes, weights = special.roots_sh_legendre(150)
    mass = laws.MASS_MIN + (laws.MASS_MAX - laws.MASS_MIN) * nodes
    weight = weights * np.exp(laws.log_mass_density(mass, point)[0]) * (laws.MASS_MAX - laws.MASS_MIN)
    total, product, pair = (
        f.outer(x, x).ravel() for f, x in ((np.add, mass), (np.multiply, mass), (np.multiply, weight))
    )

    a = waveform.separation(total[:, None], 3e-4 + 5e-5 * nodes[None])
    number = 1e6 * pair[:, None] * np.exp(laws.log_separation_density(a.ravel(), point)).reshape(a.shape)
    number *= 2 / 3 * a / (3e-4 + 5e-5 * nodes) * 5e-5 * weights  # da
    assert bins[0]["expected"] == pytest.approx(number.sum(), rel=2e-5)

    node = np.searchsorted(aggregate.TAIL, 0.004)
    distance = np.geomspace(laws.DISTANCE_MIN, 500, 400_000)
    per_cell = np.exp(laws.log_distance_density(distance, point)[0]) * np.gradient(distance) / distance**2
    nearest = np.sqrt(product**2 / total ** (2 / 3) / moments[0, node])
    inverse_square = np.interp(nearest, distance, np.cumsum(per_cell[::-1])[::-1] - per_cell / 2)
    psd = (number * (waveform.STRAIN_UNIT * product[:, None] / a) ** 2 * inverse_square[:, None]).sum()
    ours = (
        bins[0]["expected"] * aggregate._mean_factor(1, bins[0]["spread"], galaxy["index"]) * moments[1, node]
    )
    assert ours * psd_unit[0] == pytest.approx(psd * problem.psd_per_strain_squared[0], rel=3e-4, abs=0)


def test_the_bulk_has_its_three_cumulants():
    n = 200_000
    draws = numba.njit(
        lambda: np.array([aggregate.draw_bulk(np.uint64(k), 3, 50.0, 4.0, 2.6) for k in range(n)])
    )()
    assert stats.kstest(draws, stats.gamma(4 / 0.325**2, 50 - 4 / 0.325, 0.325).cdf).pvalue > FALSE_ALARM
    assert abs(stats.kstat(draws, 3) - 2.6) < 4 * 8 * np.sqrt(8 / n)


@settings(max_examples=25)
@given(
    st.lists(st.floats(0, 1), min_size=6, max_size=6), st.floats(4, 9), st.floats(2, 30), st.integers(0, 93)
)
def test_the_kernel_equals_its_plain_twin(quantiles, log_size, rho, j):
    problem, params = Problem(), at(*quantiles) | {"n_binaries": 10**log_size, "snr_threshold": rho}
    table, moments, galaxy, bins, psd_unit, _ = laid_out(problem, params)
    bin_ = bins[j]
    share, mean, variance, third = aggregate.place_cut(moments, galaxy, bin_)

    ranks = range(int(share * bin_["expected"] * 1.5) + 60)
    words = [philox(np.uint64(1), *np.array([i, 0, j, Stream.LOUD], np.uint32))[:2] for i in ranks]
    gaps, places = (np.array(words).T // 2 + 0.5) / 2**31
    tail = np.cumsum(-np.log(gaps)) / bin_["expected"]
    tail, places = tail[tail < share], places[tail < share]
    loud = np.exp2(np.interp(np.log2(tail / (1 - tail)), aggregate.LOG2_ODDS, table))
    loud *= (1 + bin_["spread"] * places) ** -galaxy["index"]

    # The bulk goes in as many equal crumbs, each as loud as its loudest member may be.
    crumbs = np.empty(0)
    if variance:
        bulk, loudest = (
            aggregate.draw_bulk(np.uint64(1), j, mean, variance, third),
            moments[0, np.searchsorted(aggregate.TAIL, share)],
        )
        crumbs = np.full(n_crumbs := int(bulk / loudest) + 1, bulk / n_crumbs)
    strain = np.sqrt(np.append(loud, crumbs) * psd_unit[j] / problem.psd_per_strain_squared[j])
    frequency = np.full(len(strain), problem.grid.centres[j])
    n_resolved, foreground, resolved = reference.threshold(
        frequency, strain, problem, problem.complete(params)
    )

    draws = Simulator(method="aggregate").sample(params, seed=np.array([1]), bins=[j])
    assert not resolved[len(loud) :].any()
    assert draws.n_resolved.item() == n_resolved[j]
    assert draws.foreground.item() == pytest.approx(foreground[j], rel=1e-3, abs=0)


def test_the_number_drawn_singly_does_not_grow_with_the_galaxy():
    def drawn(size):
        _, moments, galaxy, bins, _, _ = laid_out(Problem(), {"n_binaries": size})
        return sum(aggregate.place_cut(moments, galaxy, bin_)[0] * bin_["expected"] for bin_ in bins)

    assert drawn(1e8) < 2 * drawn(1e6) < 60_000


def test_an_empty_galaxy_and_what_the_method_cannot_give():
    assert not Simulator(method="aggregate").sample({"n_binaries": 0}).foreground.any()
    with pytest.raises(InputError, match="need method 'binaries'"):
        Simulator(method="aggregate").sample(resolved=True)
    with pytest.raises(InputError, match="fixed_total"):
        Simulator(Problem(fixed_total=True), method="aggregate")
