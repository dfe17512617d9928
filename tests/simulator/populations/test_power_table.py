import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from gbflow.simulator.populations.power_table import convolve, convolve_at


@settings(max_examples=50)
@given(st.integers(1, 40), st.integers(1, 40), st.integers(0, 30), st.integers(1, 4), st.integers(1, 30))
def test_the_convolution_is_numpy_s(n, m, first, step, size):
    rng = np.random.default_rng(n * m)
    shares, other = rng.random(n) * (rng.random(n) < 0.7), rng.random(m)
    whole = np.convolve(shares, other)
    np.testing.assert_allclose(convolve(shares[None, None], other[None])[0, 0], whole, rtol=1e-12)
    some = convolve_at(shares[None, None], other[None], 0.0, first, step, size)[0, 0]
    np.testing.assert_allclose(some, np.pad(whole, (0, 200))[first::step][:size], rtol=1e-12)
