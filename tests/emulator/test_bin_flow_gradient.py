import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from gbflow.emulator.bin_flow import BinFlow, n_coefficients
from gbflow.emulator.bin_flow_gradient import CompiledLogProb
from gbflow.emulator.network import BACKENDS


@pytest.mark.parametrize("backend", BACKENDS)
@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(2, 6), st.sampled_from([1, 50, 1e4]))
def test_the_compiled_loss_and_its_gradient_equal_autograd_s(backend, seed, components, segments, most):
    torch.manual_seed(seed)
    count, y, weights = (
        torch.poisson(most * torch.rand(4, 20) ** 4),
        2 * torch.randn(4, 20),
        torch.rand(4, 20),
    )
    y[y < -1] = -np.inf
    coefficients = 0.8 * torch.randn(4, 20, components, n_coefficients(segments))
    coefficients[..., 1] = 0.3 * coefficients[..., 1] + torch.log(2 * (count[..., None] + 1).sqrt())
    coefficients.requires_grad_()
    plain = BinFlow(coefficients.double(), backend).log_prob(count.double(), y.double())
    fast = CompiledLogProb.apply(coefficients, count, y)
    torch.testing.assert_close(fast.double(), plain, rtol=1e-4, atol=1e-3)
    found, expected = (
        torch.autograd.grad((weights * value).sum(), coefficients)[0] for value in (fast, plain)
    )
    assert ((found - expected).abs() <= 2e-3 * (1 + expected.abs().amax(-1, keepdim=True))).all()
