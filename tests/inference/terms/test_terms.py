from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats
from torch.nn.functional import softplus

from gbflow.emulator import Emulator
from gbflow.emulator.bin_flow import BinFlow, n_coefficients
from gbflow.inference import Likelihood, observe
from gbflow.inference.terms import direct
from gbflow.inference.terms.emulated_kernel import EXTRA
from gbflow.inference.terms.emulated_kernel import integrate as compiled
from gbflow.simulator import InputError, Simulator, waveform


def test_the_count_term_is_poisson_averaged_over_the_mean_s_posterior():
    totals = np.array([[12000, 12300, 11900, 12500, 12100], [0, 0, 1, 0, 2]])
    mean = np.linspace(11_000, 13_500, 20_001)
    joint = stats.poisson.pmf(12130, mean) * stats.gamma.pdf(mean, 3 + totals[0].sum(), scale=1 / 5.001)
    values = direct.count_term(12130, totals)
    assert values[0] == pytest.approx(np.log(integrate.trapezoid(joint, mean)), abs=1e-6)
    assert -np.inf < values[1] < -1e4


def log_bins(coefficients, count, excess, sigma, gradient=None):
    """ln ∫ q(N, S) exp(-r² / 2) dS, and its derivative by the excess."""
    rows = coefficients.astype(np.float32).reshape(-1, coefficients.shape[-1])
    gradient = rows[:0] if gradient is None else gradient
    return compiled(rows, count, excess, sigma**-2.0, gradient, np.empty(0, EXTRA), *np.empty((2, 0, 3)))[:2]


@pytest.mark.parametrize("n", [2, 5, 200])
@pytest.mark.parametrize(
    ("offset", "sigma", "scatter"), [(0.1, 0.2, 0.03), (1.5, 0.2, 0.03), (0.5, 0.01, 1.0), (0.3, 0.01, 0.0)]
)
def test_the_spectrum_term_is_the_student_t_convolved_with_the_error(n, offset, sigma, scatter):
    simulated = -38 + scatter * np.random.default_rng(0).normal(size=n)
    alpha, beta = 5 + n / 2, 0.05 + ((simulated - simulated.mean()) ** 2).sum() / 2
    student, observed = (
        stats.t(2 * alpha, simulated.mean(), np.sqrt(beta * (n + 1) / (alpha * n))),
        -38 + offset,
    )
    x = np.linspace(-42, -34, 80_001)
    expected = special.logsumexp(student.logpdf(x) + stats.norm.logpdf(observed, x, sigma)) + np.log(1e-4)
    term = direct.spectrum_term(np.array([observed]), np.array([sigma]), simulated[:, None])
    assert term == pytest.approx(expected, abs=2e-3 if expected > -30 else 0.05 * abs(expected))


@pytest.mark.parametrize("sigma_dex", [0.003, 0.03, 0.2, 1.0])
@pytest.mark.parametrize(
    ("location", "log_scale", "zero_logit"),
    [(4, -3, -30), (4, -0.5, -2), (0, 0, 0), (-5, 0.7, 3)],
    ids=["confused", "between", "near the noise", "cleared"],
)
def test_the_integral_over_the_foreground_equals_brute_force(sigma_dex, location, log_scale, zero_logit):
    rng = np.random.default_rng(0)
    coefficients = rng.normal(0, 0.3, (1, 1, 2, n_coefficients(4)))
    coefficients[..., [1, 3, 5, 7]] += 2, zero_logit, location, log_scale
    law, count, sigma = (
        BinFlow(torch.from_numpy(coefficients)),
        torch.tensor([13.0]).double(),
        np.log(10) * sigma_dex,
    )
    y = np.linspace(-25, 15, 200_001)
    density = law.log_prob(count, torch.from_numpy(y))[0].exp().numpy()
    atom = law.log_prob(count, torch.tensor([-np.inf])).exp().item()

    for flow_sigmas, data_sigmas in ((0, 0), (2, 1), (-2, -2), (3, 3), (-9, 0.5)):
        excess = np.log1p(np.exp(location + flow_sigmas * np.exp(log_scale))) + data_sigmas * sigma
        smeared = integrate.trapezoid(density * stats.norm.pdf(excess, np.log1p(np.exp(y)), sigma), y)
        expected = np.log(np.log(10) * (smeared + atom * stats.norm.pdf(excess, 0, sigma)))
        term = log_bins(coefficients, count.numpy(), np.array([[excess]]), np.array([sigma]))[0]
        assert term.item() - np.log(np.sqrt(2 * np.pi) * sigma_dex) == pytest.approx(expected, abs=0.02)


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(2, 5), st.sampled_from([0.003, 0.03, 0.2, 1.0]))
def test_the_compiled_integral_and_its_gradient_equal_their_plain_twin(seed, components, segments, sigma_dex):
    rng = np.random.default_rng(seed)
    coefficients = rng.normal(0, 0.5, (1, 10, components, n_coefficients(segments))).astype(np.float32)
    coefficients[..., [1, 3, 5, 7]] += rng.uniform([0, -12, -6, -3], [3, 8, 6, 0], (1, 10, components, 4))
    tracked = torch.from_numpy(coefficients).double().requires_grad_()
    law, sigma = BinFlow(tracked), np.full(10, np.log(10) * sigma_dex)
    count, y = (each.detach() for each in law.quantile(torch.from_numpy(rng.random((4, 1, 10)))))
    excess = (softplus(y) + torch.from_numpy(sigma * rng.normal(size=10))).requires_grad_()

    # A plain sum over each flow's base space.
    z, foreground = (
        torch.linspace(-8, 8, 12_001).double()[:, None, None, None],
        law.foreground(count[..., None]),
    )
    residual = (softplus(foreground.from_base(z)) - excess[..., None]) / sigma[0]
    some = torch.logsumexp(-(z**2 + residual**2) / 2, 0) + np.log(16 / 12_000 / np.sqrt(2 * np.pi))
    none = foreground.zero_logit - (excess[..., None] / sigma[0]) ** 2 / 2
    of_data = torch.logaddexp(some, none) - softplus(foreground.zero_logit)
    plain = torch.logsumexp(law.log_count(count[..., None]) + of_data, -1)
    plain.sum().backward()

    gradient = np.zeros_like(coefficients).reshape(10 * components, -1)
    fast, by_excess = log_bins(coefficients, count[0].numpy(), excess.detach().numpy(), sigma, gradient)
    np.testing.assert_allclose(fast, plain.detach(), atol=0.02)
    scale = (
        0.1 + 0.003 / sigma[0]
    )  # the nodes straddle the spline's knots, and a narrow measurement magnifies that
    assert np.median(np.abs(fast - plain.detach().numpy())) < 1e-3
    np.testing.assert_allclose(by_excess, excess.grad, atol=0.05 / sigma[0])
    errors = np.abs(gradient.reshape(10, -1) - tracked.grad.numpy().reshape(10, -1)).max(axis=1)
    assert np.median(errors) < 0.1 * scale and np.abs(gradient).max() > 0.5


@pytest.mark.parametrize("name", ["toy", "lisa"])
@pytest.mark.parametrize("term", ["conditional", "none"])
def test_the_gradient_equals_finite_differences(name, term):
    emulator = Emulator.load(name)
    problem = emulator.problem
    likelihood = Likelihood(observe(problem=problem, seed=0), emulator=emulator, resolved_term=term)
    centres = problem.stack(problem.complete()) * np.array([[1.01], [0.98]])
    gradient = problem.stack(likelihood.gradient(problem.unstack(centres)))
    for centre, found in zip(centres, gradient, strict=True):
        steps = 2e-3 * np.diag(centre)
        above, below = likelihood(problem.unstack(np.array([centre + steps, centre - steps])))
        # Single precision leaves about 0.003 of noise in ln L.
        np.testing.assert_allclose(2 * steps @ found, above - below, rtol=3e-3, atol=0.02)
        assert np.median(np.abs(above - below)) > 0.1


def test_noisy_likelihoods_have_no_gradient(observation):
    with pytest.raises(InputError, match="have no gradient"):
        Likelihood(observation, "direct").gradient()


def test_blocks_of_bins_add_up_to_the_whole(observation, emulator, monkeypatch):
    likelihood, params = Likelihood(observation, emulator=emulator), {"mass_mean": [0.58, 0.6, 0.61]}
    whole = likelihood(params), likelihood.gradient(params)["mass_mean"]
    monkeypatch.setattr("gbflow.inference.terms.emulated.BLOCK_CELLS", 3)
    np.testing.assert_allclose(
        [likelihood(params), likelihood.gradient(params)["mass_mean"]], whole, rtol=1e-3
    )


def test_the_emulator_likelihood_is_the_product_of_its_bins_monte_carlo_estimates(observation, emulator):
    draws, noise = emulator.sample(n=400_000, seed=0), emulator.problem.noise_psd(emulator.problem.complete())
    error = stats.norm.pdf(
        np.log10(observation.psd), np.log10(draws.foreground + noise), observation.sigma_dex
    )
    terms = error * (draws.n_resolved == observation.n_resolved)
    standard_error = np.sqrt((terms.var(axis=0) / terms.mean(axis=0) ** 2).sum() / len(terms))
    value = Likelihood(observation, emulator=emulator, resolved_term="none")()
    assert standard_error < 0.2
    assert abs(value - np.log(terms.mean(axis=0)).sum()) < 4 * standard_error


def test_the_paper_s_term_is_the_log_of_a_sum(observation):
    problem, binaries = observation.problem, observation.resolved
    with_term, without = (
        Likelihood(observation, "direct", resolved_term=t)(seed=1) for t in ("paper", "none")
    )
    f = problem.grid.centres[observation.bins]
    confusion = Simulator(problem).sample(n=5, seed=1).foreground[:, observation.bins]
    power = waveform.strain(binaries) ** 2 * problem.detector.response(f)
    resolved = (
        np.sqrt(problem.detector.duration * power / (problem.detector.noise_psd(f) + confusion)) >= 7
    ).mean(axis=0)
    density = np.exp(problem.population.log_densities(binaries)(problem.complete({"mass_mean": [0.6]}))[0])
    assert 0 < resolved.mean() < 1
    assert with_term - without == pytest.approx(np.log(density @ resolved))


@pytest.mark.parametrize("term", ["conditional", "paper", "none"])
@pytest.mark.parametrize("name", ["emulator", "direct", "surrogate"])
def test_a_batch_equals_its_points_one_by_one(observation, emulator, name, term):
    likelihood, masses = (
        Likelihood(observation, name, emulator=emulator, resolved_term=term),
        [0.55, 0.6, 0.62],
    )
    seeds = np.arange(3 * likelihood.n_galaxies).reshape(3, -1)
    alone = [likelihood({"mass_mean": mass}, seed=seed) for mass, seed in zip(masses, seeds, strict=True)]
    np.testing.assert_allclose(likelihood({"mass_mean": masses}, seed=seeds), alone, rtol=1e-5)
    assert np.isfinite(alone).all()


def test_direct_takes_either_method_and_they_agree_on_average(observation):
    params = {"mass_mean": np.full(400, 0.6)}
    singly, aggregated = (
        Likelihood(observation, "direct", method=m)(params, seed=0) for m in ("binaries", "aggregate")
    )
    assert not np.array_equal(singly, aggregated)
    assert stats.ks_2samp(singly, aggregated).pvalue > 1e-4


def test_the_emulator_must_cover_the_problem(observation, emulator):
    with pytest.raises(InputError, match=r"the default emulator, 'toy', and .* disagree on grid"):
        Likelihood(observation, "surrogate")
    wider = emulator.problem.with_parameters({"mass_mean": {"low": 0.5, "high": 0.8}})
    with pytest.raises(InputError, match=r"parameters.mass_mean: 0.5 to 0.7 against 0.5 to 0.8"):
        Likelihood(observe(problem=wider), emulator=emulator)
    fixed = emulator.problem.with_parameters({"separation_slope": 0.45})
    inside = Likelihood(replace(observation, problem=fixed), emulator=emulator)
    assert inside() == Likelihood(observation, emulator=emulator)({"separation_slope": 0.45})
