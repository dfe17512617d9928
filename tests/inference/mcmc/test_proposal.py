import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gbflow.inference.mcmc.proposal import BentGaussian
from gbflow.inference.peak import descend


def banana(seed, n_free):
    x = np.random.default_rng(seed).normal(size=(2000, n_free)) * np.geomspace(1, 1e-3, n_free)
    x[:, 1:] += 0.1 * (x[:, :-1] ** 2 + x[:, :1] * x[:, :-1])
    return x


@given(st.integers(0, 10**6), st.integers(1, 8))
def test_the_bent_coordinates_can_be_undone_and_keep_volumes(seed, n_free):
    x = banana(seed, n_free)
    fit = BentGaussian(x)
    np.testing.assert_allclose(fit.restore(fit.standardise(x)), x, atol=1e-9)
    volumes = [
        np.linalg.det(fit.standardise(at + 1e-7 * np.eye(n_free)) - fit.standardise(at[None])) for at in x[:3]
    ]
    np.testing.assert_allclose(volumes, volumes[0], rtol=1e-3)


def test_the_bent_coordinates_straighten_a_banana():
    standard = BentGaussian(x := banana(0, 2)).standardise(x)
    assert (
        abs(np.corrcoef(standard[:, 0] ** 2, standard[:, 1])[0, 1])
        < 0.1
        < np.corrcoef(x[:, 0] ** 2, x[:, 1])[0, 1]
    )


def test_newton_follows_a_narrow_bent_valley_to_its_floor():
    def cost(x):
        return 0.5 * (((x[:, 1] - x[:, 0] ** 2) / 0.005) ** 2 + ((x[:, 0] - 1) / 0.05) ** 2)

    best = descend(cost, np.random.default_rng(0).normal(size=(3, 2)))[0]
    assert best.cost < 0.1
    assert np.sqrt((best.axes @ best.axes.T)[0, 0]) == pytest.approx(0.05, rel=0.3)
