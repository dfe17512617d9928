import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from gbflow.emulator.bin_flow import BinFlow, log_normal_interval, n_coefficients
from gbflow.emulator.bin_flow_kernels import draw
from gbflow.emulator.network import BACKENDS

COUNTS = torch.arange(400.0, dtype=torch.float64)


def random_coefficients(seed):
    """Bent splines, counts from 0 to about 50, and a foreground that depends on the count."""
    rng = np.random.default_rng(seed)
    coefficients = rng.normal(0, 0.8, (3, n_coefficients(4)))
    coefficients[:, 1], coefficients[:, [2, 7]] = rng.uniform(-1, 2.5, 3), rng.uniform(-1, 0.5, (3, 2))
    return torch.from_numpy(coefficients)


def random_flow(seed, backend="zuko"):
    return BinFlow(random_coefficients(seed), backend)


def interval_probabilities(flow, edges, nodes=400):
    """P(N, S = 0) and P(N, y in each interval), from `log_prob` alone, by the midpoint rule."""
    width = np.diff(edges)[:, None] / nodes
    y = torch.from_numpy(edges[:-1, None] + width * (np.arange(nodes) + 0.5))
    intervals = [(flow.log_prob(count, y).exp().numpy() * width).sum(axis=1) for count in COUNTS[:150]]
    return np.column_stack([flow.log_prob(COUNTS[:150], torch.tensor(-np.inf)).exp().numpy(), intervals])


@pytest.mark.parametrize("backend", BACKENDS)
@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_the_count_pmf_sums_to_one(backend, seed):
    assert random_flow(seed, backend).log_count(COUNTS[:, None]).exp().sum().item() == pytest.approx(
        1, abs=1e-9
    )


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("seed", range(2))
def test_the_distribution_integrates_to_one_and_samples_follow_it(seed, backend):
    flow, edges, n = (
        random_flow(seed, backend),
        np.array([-60, -25, -12, -6, -3, -2, -1, 0, 1, 2, 3, 6, 12, 25, 60.0]),
        200_000,
    )
    expected = interval_probabilities(flow, edges)
    assert expected.sum() == pytest.approx(1, abs=1e-4)

    count, y = flow.quantile(torch.from_numpy(np.random.default_rng(seed).random((4, n))))
    seen = np.zeros_like(expected)
    np.add.at(seen, (count.long().numpy(), np.searchsorted(edges, y.numpy())), 1)
    filled = n * expected > 20
    chi_squared = ((seen - n * expected)[filled] ** 2 / (n * expected[filled])).sum()
    assert seen[filled].sum() > 0.98 * n
    assert stats.chi2.sf(chi_squared, filled.sum()) > 1e-4


@pytest.mark.parametrize("backend", BACKENDS)
@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_the_compiled_draws_are_the_quantiles_of_the_reference_implementation(backend, seed):
    coefficients, uniforms = (
        random_coefficients(seed).float(),
        np.random.default_rng(seed).random((4, 1, 500, 1)),
    )
    count, y = BinFlow(coefficients.double(), backend).quantile(torch.from_numpy(uniforms))
    uniforms[1::2], (fast_count, fast_y) = special.ndtri(uniforms[1::2]), np.empty((2, 1, 500, 1))
    draw(coefficients.numpy(), uniforms, fast_count, fast_y)
    same = (fast_count == count.numpy()) & np.isclose(fast_y, y.numpy(), rtol=1e-3, atol=1e-3)
    assert (~same).sum() <= 1  # a draw may lie within rounding of a whole count


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_probability_integral_of_draws_is_uniform_on_the_square(backend):
    flow, uniforms = random_flow(0, backend), torch.from_numpy(np.random.default_rng(0).random((6, 50_000)))
    pit = flow.probability_integral(*flow.quantile(uniforms[:4]), uniforms[4:]).numpy()
    assert stats.chisquare(np.histogram2d(*pit, 10, [(0, 1)] * 2)[0].ravel()).pvalue > 1e-4


def test_interval_probabilities_hold_far_into_both_tails():
    low = torch.tensor([-40.0, -0.01, 39.0], dtype=torch.float64)
    expected = [
        stats.norm.logcdf(-39),
        np.log(stats.norm.cdf(0.99) - stats.norm.cdf(-0.01)),
        stats.norm.logsf(39),
    ]
    np.testing.assert_allclose(log_normal_interval(low, low + 1), expected, rtol=1e-10)


@pytest.mark.parametrize("backend", BACKENDS)
def test_gradients_are_finite_for_zeros_and_outliers(backend):
    coefficients = torch.randn(
        4, 3, n_coefficients(4), generator=torch.Generator().manual_seed(0), requires_grad=True
    )
    loss = (
        BinFlow(coefficients, backend)
        .log_prob(torch.tensor([0.0, 0, 1e5, 3]), torch.tensor([-np.inf, 40, -np.inf, -40]))
        .sum()
    )
    loss.backward()
    assert loss.isfinite() and coefficients.grad.isfinite().all()
