import numba
import numpy as np
import pytest
from scipy import special, stats

from gbflow.simulator.runtime import compiled
from gbflow.simulator.runtime.compiled import philox, poisson_quantile, uniforms


@pytest.mark.parametrize(
    ("word", "expected"),
    [
        (0, (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        (0xFFFFFFFF, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
    ],
)
def test_philox_gives_the_published_answers(word, expected):
    assert philox(np.uint64(word << 32 | word), *[np.uint32(word)] * 4) == expected


def test_neighbouring_keys_and_streams_are_independent():
    keys, bins = np.arange(500, dtype=np.uint64), np.tile(np.arange(100), (500, 1))
    first, second = uniforms(keys, bins, 1), uniforms(keys, bins, 2)
    assert stats.kstest(first.ravel(), "uniform").pvalue > 1e-4
    for a, b in ((first, second), (first[:, 1:], first[:, :-1]), (first[..., 1:], first[..., :-1])):
        assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 4 / np.sqrt(a.size)


def test_poisson_quantile_inverts_the_cdf():
    rng = np.random.default_rng(0)
    mean = np.append(10 ** rng.uniform(-6, 9, 20_000), 0)
    p = special.ndtr(rng.uniform(-6.3, 6.3, len(mean)))
    count = poisson_quantile(p, mean)
    assert (stats.poisson.cdf(count, mean) >= p).all()
    assert (stats.poisson.cdf(count - 1, mean) < p).all()


def elementwise(function, *arrays):
    return np.array([function(*row) for row in zip(*(a.astype(np.float32) for a in arrays), strict=True)])


def test_vector_functions_match_the_library_s():
    x = np.geomspace(1e-30, 1e30, 3001).astype(np.float32).astype(float)
    np.testing.assert_allclose(elementwise(compiled.log2, x), np.log2(x), rtol=2e-6)
    x = np.linspace(-100, 100, 3001).astype(np.float32).astype(float)
    np.testing.assert_allclose(elementwise(compiled.exp2, x), np.exp2(x), rtol=1e-6)

    quantile = numba.njit(
        lambda lo, hi: compiled.normal_quantile(lo - hi, compiled.minus_log(np.float32(4) * lo * hi))
    )
    z = np.linspace(-6.2, 6.2, 3001)
    np.testing.assert_allclose(
        elementwise(quantile, special.ndtr(z), special.ndtr(-z)), z, rtol=1e-5, atol=2e-6
    )
