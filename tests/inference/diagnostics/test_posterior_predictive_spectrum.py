"""The posterior predictive checks of the counts and of the spectrum."""

import numpy as np
import pytest

from gbflow.inference import Observation
from gbflow.inference.diagnostics.posterior_predictive import misfits
from gbflow.inference.io.spectrum import other_convention
from gbflow.simulator import Draws, Problem, Simulator
from gbflow.simulator.io.noise_curves import forms

PROBLEM = Problem()
NOISE = PROBLEM.noise_psd(PROBLEM.complete())
SIGMA = np.full(94, 0.2)


@pytest.fixture(scope="module")
def galaxies():
    return Simulator(method="aggregate").sample(n=1200, seed=0)


def complaints(galaxies, index, dex=0.0):
    """Of one galaxy with this many dex added to its spectrum, against the first thousand."""
    psd = (galaxies.foreground[index] + NOISE) * 10 ** np.random.default_rng(index).normal(dex, SIGMA)
    frequency = PROBLEM.grid.centres.repeat(galaxies.n_resolved[index])
    data = Observation(PROBLEM, psd, SIGMA, {"frequency": frequency, "amplitude": 0 * frequency + 1e-22})
    return misfits(data, Draws(galaxies.n_resolved[:1000], galaxies.foreground[:1000]), NOISE)


@pytest.mark.slow
def test_galaxies_of_the_model_fit(galaxies):
    """Each has about 30 tests at 5 σ, so all 200 pass with a chance above 99.5%."""
    assert not any(complaints(galaxies, index) for index in range(1000, 1200))


@pytest.mark.parametrize(
    ("dex", "words"),
    [(np.linspace(-0.6, 0.6, 94), "from "), (0.5 * (-1) ** np.arange(94), "scatters"), (0.4, "σ above")],
    ids=["sloped", "alternating", "raised"],
)
def test_residuals_of_both_signs_do_not_cancel(galaxies, dex, words):
    assert words in complaints(galaxies, 1000, dex)[0]


def test_galaxies_of_the_prior_are_not_taken_for_another_convention():
    """The rate is below 1 in 1,000, so three of these 300 would have a chance below 0.4%."""
    rng = np.random.default_rng(0)
    draws = Simulator(method="aggregate").sample(PROBLEM.from_quantiles(rng.random((300, 6))), seed=0)
    spectra = (draws.foreground[:, 0] + NOISE) * 10 ** rng.normal(0, SIGMA, (300, 94))
    assert sum(bool(other_convention(PROBLEM, psd, SIGMA)) for psd in spectra) < 3


@pytest.mark.parametrize(
    "form", forms(PROBLEM.detector, PROBLEM.grid.centres)[1:], ids=lambda form: form.name
)
def test_a_spectrum_in_another_convention_draws_a_warning(galaxies, form):
    psd = (form.factor * (galaxies.foreground[0] + NOISE)) ** form.power
    assert other_convention(PROBLEM, psd, SIGMA / 4)
