"""The analytic likelihood, equation (N) of docs/analytic.md, against simulated galaxies."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from gbflow.inference import Likelihood, observe
from gbflow.inference.likelihood import default_likelihood
from gbflow.inference.terms.analytic import AnalyticTerm
from gbflow.inference.terms.exact import ExactTerm
from gbflow.simulator import InputError, Problem, Simulator
from gbflow.simulator.populations.power_table import BinTables

FIXED = {"mass_mean": 0.6, "mass_std": 0.15, "disk_scale": 3.31, "bulge_radius": 0.75, "bulge_fraction": 0.33}
SOFT = Problem(
    parameters=FIXED | {"n_binaries": "free", "oms_noise": "free", "snr_scatter": 1},
    grid={"f_min": 2e-3, "f_max": 4e-3, "bin_width": 1e-4},
)
STEPS = {"n_binaries": 2e3, "separation_slope": 3e-4, "oms_noise": 2e-3}


def test_expected_counts_and_foreground_are_the_simulator_s():
    params = SOFT.complete()
    selection = SOFT.selection(params)
    galaxies = Simulator(SOFT).sample(n=100, seed=0)
    bins = np.r_[0:3, 16:20]  # away from the knee, where the cut moves little
    floors = 0, 1e-4 * SOFT.noise_psd(params)[bins]  # some bins seldom have any foreground
    total = (galaxies.foreground.mean(axis=0) + SOFT.noise_psd(params))[bins, None]
    tables = BinTables(SOFT.population.power_table(SOFT.grid), SOFT.psd_per_strain_squared)
    expected = tables(params)(selection.cuts(bins, np.log(total * selection.cut_ratio)))
    for own, drawn, floor in zip(expected, (galaxies.n_resolved, galaxies.foreground), floors, strict=False):
        assert (
            np.abs(own - drawn.mean(axis=0)[bins]) < 4.5 * drawn.std(axis=0)[bins] / 10 + 0.01 * own + floor
        ).all()


@pytest.mark.parametrize(
    ("options", "cut"),
    [
        ({"errors": True, "sigma_dex": 0.02}, None),
        ({"errors": True, "sigma_dex": 0.2}, None),
        ({"sigma_dex": 0.1}, None),
        ({"errors": True, "sigma_dex": 0.02}, 15),
        ({"fit": {}, "sigma_dex": 0.02}, 15),
    ],
)
def test_the_score_has_mean_zero_and_the_variance_that_the_curvature_implies(options, cut):
    n = 40
    truth = SOFT.complete()
    stencil = {
        name: truth[name] + step * np.outer(np.array(list(STEPS)) == name, [-1, 0, 1]).ravel()
        for name, step in STEPS.items()
    }
    values = []
    for seed in range(n):
        data = observe(problem=SOFT, seed=seed, **options)
        values.append(AnalyticTerm(data.complete_above(cut) if cut else data, 1)(SOFT.complete(stencil)))
    below, middle, above = np.reshape(values, (n, -1, 3)).T
    pulls = (above - below) / 2 / np.sqrt((2 * middle - above - below).mean(axis=1, keepdims=True))
    assert np.abs(pulls.mean(axis=1)).max() < 3.5 / np.sqrt(n)
    assert (pulls.var(axis=1, ddof=1) < stats.chi2.isf(1e-4, n - 1) / (n - 1)).all()
    if not cut:  # a cut allows for corrections to the returned power, which these mocks do not need
        assert (pulls.var(axis=1, ddof=1) > stats.chi2.ppf(1e-4, n - 1) / (n - 1)).all()


def test_the_gradient_is_the_slope():
    likelihood = Likelihood(observe(problem=SOFT, errors=True), "analytic", resolved_term="none")
    params = {"n_binaries": 1.1e6, "separation_slope": 0.5, "oms_noise": 1.05}
    gradient = likelihood.gradient(params)
    for name, step in STEPS.items():
        slope = np.diff(likelihood(params | {name: params[name] + np.array([-step, step])}))[0] / (2 * step)
        assert gradient[name] == pytest.approx(slope, rel=0.02)


def test_it_is_the_exact_likelihood_where_that_applies(observation):
    likelihood = Likelihood(observation, "analytic")
    assert isinstance(likelihood._terms.bins, ExactTerm)
    assert likelihood() == Likelihood(observation, "exact")()


def test_it_is_the_default_only_where_no_shipped_emulator_fits():
    assert (
        default_likelihood(Problem(), None)
        == default_likelihood(Problem("milky_way"), None)
        == ("emulator", "")
    )
    assert default_likelihood(SOFT, "toy")[0] == "emulator"
    assert Likelihood(observe(problem=SOFT)).name == "analytic"


def test_it_needs_a_density():
    class NoDensity:
        parameters = {"loudness": {"low": 1, "high": 2}}  # noqa: RUF012

        def draw(self, params, n, rng):
            return {"frequency": rng.uniform(1e-3, 2e-3, n), "strain": np.full(n, 1e-20 * params["loudness"])}

    data = observe(problem=Problem(NoDensity, parameters={"n_binaries": 10}))
    with pytest.raises(InputError, match="the analytic likelihood needs a population with a density"):
        Likelihood(data, "analytic")


@pytest.mark.parametrize("name", ["emulator", "exact", "direct", "surrogate", "analytic"])
def test_data_outside_the_band_have_no_effect_and_data_inside_do(name, observation, emulator):
    data = observe(problem=SOFT, errors=True) if name == "analytic" else observation
    edge = data.problem.grid.edges[4]
    params = {"separation_slope": [0.49, 0.51]}

    def slope(own, **band):
        model = emulator if name in ("emulator", "surrogate") else None
        return np.diff(
            Likelihood(own.within(**band), name, emulator=model, resolved_term="none")(params, seed=0)
        )

    changed = replace(data, psd=data.psd * np.where(np.arange(len(data.psd)) < 4, 1.5, 1))
    changed = changed._without((changed.frequency < edge) & (np.arange(len(data.bins)) % 2 == 0))
    assert slope(changed, f_min=edge) == pytest.approx(slope(data, f_min=edge))
    assert slope(changed, f_max=edge) != pytest.approx(slope(data, f_max=edge), rel=0.01)
    if name in ("emulator", "exact", "analytic"):  # their bins are independent
        assert slope(data, f_min=edge) + slope(data, f_max=edge) == pytest.approx(slope(data), abs=0.01)
