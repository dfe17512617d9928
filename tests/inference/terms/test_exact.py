"""The exact likelihood, equation (X) of docs/exact.md, against Monte Carlo estimates."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

from gbflow.inference import Likelihood, Observation, infer, observe
from gbflow.inference.terms.exact import ExactTerm, log_saddle_density
from gbflow.simulator import InputError, Problem, Simulator, waveform
from gbflow.simulator.populations.power_table import CELL
from gbflow.simulator.runtime.arrays import flatten


def one_bin(f_min, width, **parameters):
    return Problem(grid={"f_min": f_min, "f_max": f_min + width, "bin_width": width}, parameters=parameters)


@cache
def brute_force(f_min, width, galaxy=(), pool=1e6):
    """The PSDs of a bin's binaries from the per-binary simulator, and their share of the galaxy."""
    problem = one_bin(
        f_min, width, **dict(galaxy), snr_threshold=0.1, oms_noise=0.01, acceleration_noise=0.01
    )
    per_galaxy = Simulator(problem).sample(n=20, seed=0).n_resolved.mean()
    size = min(1e6 * 2000 / per_galaxy, 1e10)  # few enough per galaxy that all are resolved
    draws = Simulator(problem).sample({"n_binaries": size}, n=int(pool / 2000), seed=1, resolved=True)
    assert f_min < 2e-4 or not draws.foreground.any()  # at the lowest frequency, the very faintest are lost
    psd = (
        np.concatenate([waveform.strain(table) ** 2 for table in draws.resolved])
        * problem.psd_per_strain_squared
    )
    return np.sort(psd), len(psd) / (size * len(draws.resolved))


def table_beneath(problem, psd):
    """The share of the galaxy that is in the bin and fainter than each PSD."""
    table = problem.population.power_table(problem.grid)
    (shares,), (weights,) = table.evaluate(flatten(problem.complete()))
    edges, log_strain = (
        CELL * np.arange(shares.shape[1] + 1),
        np.log(psd / problem.psd_per_strain_squared),
    )
    return sum(
        weight * np.interp(log_strain, first + edges, np.append(0, shares[which].cumsum()))
        for which, first, weight in zip(table.which, table.first_edge, weights, strict=True)
    )


@pytest.mark.parametrize(
    ("f_min", "width"),
    [(3e-3, 5e-5), (3e-4, 5e-5), (1e-3, 1e-3), (1e-4, 1e-5)],
    ids=["narrow", "low", "wide", "cut"],
)
def test_the_table_counts_what_the_simulator_draws(f_min, width):
    psd, share = brute_force(f_min, width)
    ranks = (len(psd) * np.array([1e-3, 0.03, 0.3, 0.7, 0.97, 0.999])).astype(int)
    cumulative = table_beneath(one_bin(f_min, width), np.concatenate([[1e-99], psd[ranks], [1.0]]))
    seen = np.diff([0, *ranks, len(psd)])
    pulls = (np.diff(cumulative) * len(psd) / share - seen) / np.sqrt(seen)
    assert np.abs(pulls[f_min < 2e-4 :]).max() < 4.6


def monte_carlo_factor(observation, psd, expected, galaxies, rng):
    """ln E[L(d | S); the unresolved binaries all fail and the resolved all pass], and its error.

    Only binaries that could be unresolved are drawn. The chance of none above them is left to the caller.
    """
    problem = observation.problem
    params = problem.complete()
    ratio, noise = problem.pass_ratio(params), problem.noise_psd(params)[0]
    resolved = np.sort(observation.strain**2 * problem.psd_per_strain_squared)
    ceiling = np.min(resolved / ratio - noise - (np.cumsum(resolved) - resolved), initial=np.inf)
    top = min(ratio * (noise + ceiling) / (1 + ratio), 1.0)
    faint = psd[psd < top]
    counts = rng.poisson(expected * len(faint) / len(psd), galaxies)
    drawn, owner = rng.choice(faint, counts.sum()), np.repeat(np.arange(galaxies), counts)
    total, loudest = np.bincount(owner, drawn, galaxies), np.zeros(galaxies)
    np.maximum.at(loudest, owner, drawn)
    allowed = (loudest < ratio * (noise + total - loudest)) & (total <= ceiling)
    terms = allowed * stats.norm.pdf(
        np.log10(observation.psd), np.log10(noise + total), observation.sigma_dex
    )
    return top, np.log(terms.mean()), terms.std() / terms.mean() / np.sqrt(galaxies)


def factor_errors(f_min, width, expected, sigma_dex, snr, galaxy=(), *, observations, draws):
    """The kernel's ln factor less Monte Carlo's, with the latter's error, for simulated observations."""
    psd, share = brute_force(f_min, width, galaxy, draws / 2)
    problem, rows = one_bin(f_min, width, **dict(galaxy), n_binaries=expected / share, snr_threshold=snr), []
    size = problem.fixed["n_binaries"]
    for seed in range(observations):
        observation, rng = (
            observe(problem=problem, sigma_dex=sigma_dex, seed=seed),
            np.random.default_rng(seed),
        )
        galaxies = int(draws / max(expected, 10))
        top, brute, error = monte_carlo_factor(observation, psd, expected, galaxies, rng)
        none_above = size * np.diff(table_beneath(problem, np.array([top, 1.0])))[0]
        ours = ExactTerm(observation, False, 1).log_bins(flatten(problem.complete()))[0, 0]
        # The pool is finite, so its mean is off by a known share of the foreground's own scatter.
        rows.append((ours + none_above - brute, np.hypot(error, 2 * np.sqrt(expected / len(psd)))))
    return np.transpose(rows)


COMPACT = ("disk_scale", 1.1), ("bulge_fraction", 0.9), ("mass_std", 0.1)
CASES = [
    (f_min, 5e-5, expected, 0.2, 7) for expected in (0.1, 3, 30, 3000) for f_min in (5e-4, 1e-3, 3e-3)
] + [
    (3e-3, 5e-5, 250, 0.2, 7),
    (8e-4, 5e-5, 30, 0.003, 7),
    (1e-3, 1e-5, 30, 0.2, 12),
    (1e-3, 1e-5, 3, 0.02, 7),
    # A compact galaxy: a smooth bulk far below the threshold, and next to nothing near it.
    (3e-3, 5e-5, 3000, 0.2, 7, COMPACT),
    (2e-3, 5e-5, 10_000, 0.2, 7, COMPACT),
    # The same, but even the faintest binaries are above the noise's own threshold.
    (1.55e-3, 5e-5, 4200, 0.2, 7, (*COMPACT, ("mass_mean", 0.8), ("separation_slope", -0.4))),
]


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.parametrize(("observations", "draws"), [(2, 2e6), pytest.param(20, 2e7, marks=pytest.mark.slow)])
def test_a_bin_s_factor_equals_brute_force(case, observations, draws):
    difference, error = factor_errors(*case, observations=observations, draws=draws)
    print(
        f"\nrms difference {np.sqrt(np.mean(difference**2)):.4f}, rms error {np.sqrt(np.mean(error**2)):.4f}"
    )
    assert (np.abs(difference) < 0.02 + 4.5 * error).all()


@pytest.mark.parametrize("index", [1.2, 2.0, 3.0])
def test_the_saddle_point_is_a_density_with_the_given_cumulants(index):
    log_y = np.linspace(-4, 2, 4000)
    y = np.exp(log_y)
    density = np.exp(
        [log_saddle_density(a, b, 1.0, 0.05, index * 0.05**2) for a, b in zip(log_y, y, strict=True)]
    )
    moments = [np.trapezoid(density * (y - 1) ** k, log_y) for k in range(4)]
    np.testing.assert_allclose(moments, [1, 0, 0.05, index * 0.05**2], rtol=2e-3, atol=1e-4)


def signal_only(observation):
    columns = {"frequency": observation.frequency, "amplitude": observation.strain * np.sqrt(5) / 4}
    return Observation(observation.problem, observation.psd, observation.sigma_dex, columns)


@pytest.mark.parametrize("term", ["conditional", "none"])
@pytest.mark.slow
def test_it_is_normalised_so_the_score_has_no_bias(term):
    """Any missing factor that depends on a parameter would give its gradient a mean."""
    free = {"n_binaries": "free", "mass_std": 0.15}
    problem, n = Problem(parameters=free, grid={"f_min": 2e-3, "f_max": 4e-3, "bin_width": 1e-4}), 150
    truth = problem.stack(problem.complete())
    params = problem.unstack(truth * (1 + 2e-3 * np.vstack([np.eye(6), -np.eye(6)])))
    values = np.array(
        [Likelihood(observe(problem=problem, seed=s), "exact", resolved_term=term)(params) for s in range(n)]
    )
    scores = values[:, :6] - values[:, 6:]
    assert np.abs(scores.mean(axis=0) / scores.std(axis=0, ddof=1)).max() < 4.5 / np.sqrt(n)


def test_a_catalogue_of_frequencies_and_amplitudes_needs_nothing_else(observation, tmp_path):
    signal_only(observation).write(tmp_path)
    read = Observation.read(tmp_path / "spectrum.csv", tmp_path / "resolved.csv", observation.problem)
    params = {"mass_mean": [0.55, 0.6]}
    np.testing.assert_allclose(
        Likelihood(read, "exact")(params),
        Likelihood(observation, "exact", resolved_term="none")(params),
        rtol=1e-9,
    )
    with pytest.raises(InputError, match="only frequency and amplitude"):
        Likelihood(read, "exact", resolved_term="conditional")


def test_at_the_truth_no_bin_is_far_less_likely_than_its_count_explains():
    """Each factor is near exp(-N). A numerical failure in any regime shows as a factor far below that."""
    problem = Problem(
        parameters={"n_binaries": {"law": "log_uniform", "low": 1e4, "high": 5e6}, "snr_threshold": "free"}
    )
    for seed, quantiles in enumerate(np.random.default_rng(0).random((60, 8))):
        truth = problem.from_quantiles(quantiles)
        observation = observe(truth, problem=problem, seed=seed)
        factors, count = ExactTerm(observation, False, 1).log_bins(flatten(truth))[0], observation.n_resolved
        assert (np.abs(factors + count) < 25 + 6 * np.sqrt(count)).all()


def test_a_threshold_that_a_resolved_binary_would_fail_is_impossible():
    values = Likelihood(observe(seed=0), "exact")({"snr_threshold": [6.5, 7, 7.5]})
    assert values[1] > values[0] + 100 and np.isfinite(values[0]) and values[2] == -np.inf


@pytest.mark.parametrize("sigma_dex", [0.001, 0.2])
def test_it_is_finite_and_lower_at_every_corner_of_the_prior(sigma_dex):
    problem = Problem(parameters={"n_binaries": "free"})
    likelihood = Likelihood(observe(problem=problem, sigma_dex=sigma_dex, seed=0), "exact")
    values = likelihood(problem.from_quantiles(np.array(np.meshgrid(*[[0.0, 1.0]] * 7)).reshape(7, -1).T))
    assert np.isfinite(values).all() and values.max() < likelihood() - 1000


def test_an_empty_catalogue_in_an_empty_galaxy_has_the_spectrum_s_likelihood(small_problem):
    observation = observe(problem=small_problem.with_parameters({"n_binaries": 0}), seed=0)
    noise = small_problem.noise_psd(small_problem.complete())
    expected = stats.norm.logpdf(np.log10(observation.psd), np.log10(noise), 0.2).sum()
    assert Likelihood(observation, "exact")() == pytest.approx(expected)


def test_an_impossible_catalogue_is_refused_and_not_sampled(observation, tmp_path):
    problem = observation.problem
    least = problem.pass_ratio(params := problem.complete()) * problem.noise_psd(params)[0]
    amplitude = np.sqrt(1.001 * least / problem.psd_per_strain_squared[0] * 5 / 16)
    pair = {"frequency": np.full(2, problem.grid.centres[0]), "amplitude": np.full(2, amplitude)}
    with pytest.raises(InputError, match=r"impossible .* 0\.002825 Hz"):
        infer(
            Likelihood(Observation(problem, observation.psd, observation.sigma_dex, pair), "exact"), tmp_path
        )


def test_it_refuses_what_it_cannot_describe(small_problem, observation):
    fixed = Problem.from_dict(small_problem.to_dict() | {"fixed_total": True})
    with pytest.raises(InputError, match="Poisson"):
        Likelihood(Observation(fixed, observation.psd, observation.sigma_dex, observation.resolved), "exact")
    with pytest.raises(InputError, match="not 'paper'"):
        Likelihood(observation, "exact", resolved_term="paper")
