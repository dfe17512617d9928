import json

import numpy as np
import pytest
from scipy import stats

from gbflow.simulator import InputError, Problem


def test_a_problem_survives_json():
    parameters = {
        "n_binaries": "free",
        "snr_threshold": 8,
        "mass_std": 0.1,
        "disk_scale": {"low": 2, "high": "4e0"},
    }
    problem = Problem(
        parameters=parameters, grid={"bin_width": "1e-5"}, detector={"years": 2}, fixed_total=True
    )
    assert Problem.from_dict(json.loads(json.dumps(problem.to_dict()))) == problem != Problem()
    assert problem.grid.n_bins == 470
    assert "n_binaries" in problem.priors and problem.complete()["snr_threshold"] == 8


def test_priors_have_their_stated_laws():
    priors, p = Problem(parameters={"n_binaries": "free"}).priors, np.linspace(0, 1, 11)
    low, high = stats.invgamma(7).cdf([0.04, 1])
    np.testing.assert_allclose(
        priors["mass_std"].quantile(p), stats.invgamma(7).ppf(low + p * (high - low)), rtol=1e-7
    )
    np.testing.assert_allclose(priors["n_binaries"].quantile(p), stats.loguniform(5e5, 5e7).ppf(p))
    np.testing.assert_allclose(priors["mass_mean"].quantile(p), 0.2 + 0.9 * p)


@pytest.mark.parametrize(
    ("other", "field"),
    [
        ({"grid": {"bin_width": 1e-5}}, "grid.bin_width"),
        ({"detector": {"years": 5}}, "detector.years"),
        ({"parameters": {"mass_mean": {"low": 0.2, "high": 1.0}}}, "parameters.mass_mean.high"),
        ({"parameters": {"n_binaries": "free"}}, "parameters.n_binaries"),
    ],
)
def test_a_disagreement_names_the_field(other, field):
    with pytest.raises(InputError, match=f"a and b disagree on {field}:"):
        Problem().require_same(Problem(**other), "a", "b")


@pytest.mark.parametrize(
    ("description", "message"),
    [
        ({"gird": {}}, "did you mean 'grid'"),
        ({"population": "other"}, "unknown population"),
        ({"grid": {"bin_width": 3e-5}}, "must divide"),
        ({"grid": {"bin_width": 1e-10}}, "the limit is"),
        ({"grid": {"f_min": 0.3, "f_max": 5}}, "grid.f_max .Hz. must be between"),
        ({"grid": {"f_min": 6e-3}}, "must be above"),
        ({"detector": {"years": float("nan")}}, "detector.years must be a finite number"),
        ({"parameters": {"mass_mean": True}}, "must be a finite number"),
        ({"parameters": {"mass_mean": {"low": 0.7, "high": 0.5}}}, "must be below"),
        ({"parameters": {"mass_mean": {"low": 0.5, "high": 3}}}, "mass_mean.high must be between"),
        ({"parameters": {"mass_mean": {"low": 0.5}}}, "takes exactly: low, high"),
        ({"parameters": {"bulge_fraction": {"law": "log_uniform", "low": 0, "high": 1}}}, "positive"),
    ],
)
def test_a_bad_description_is_refused(description, message):
    with pytest.raises(InputError, match=message):
        Problem.from_dict(description)


@pytest.mark.parametrize("prior", [{"law": "switch"}, {"law": "switch", "low": 0, "high": 1}])
def test_a_switch_is_refused_for_a_continuous_parameter(prior):
    with pytest.raises(InputError, match="switch"):
        Problem(parameters={"bulge_fraction": prior})


def test_a_population_of_one_s_own_may_have_a_switch():
    class Switched:
        parameters = {"x": {"law": "switch", "low": 0, "high": 1}}  # noqa: RUF012

        def draw(self, params, n, rng):
            raise AssertionError

    problem = Problem(Switched)
    assert problem.switches == {"x": []}
    assert problem.from_quantiles(np.array([[0.3], [0.7]]))["x"].tolist() == [0, 1]


def test_milky_way_s_space_says_that_it_brings_no_snr_scatter():
    with pytest.warns(UserWarning, match="its threshold is sharp"):
        Problem({"sources": "toy", "space": "milky_way"})
