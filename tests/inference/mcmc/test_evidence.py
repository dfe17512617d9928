"""Evidences against known answers and against reversible jump, and the comparisons that they allow."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from gbflow.cli import main
from gbflow.inference import Chain, Likelihood, Observation, SamplerSettings, compare, infer, observe
from gbflow.inference import likelihood as likelihoods
from gbflow.inference.mcmc.evidence import bridge, log_evidence
from gbflow.inference.mcmc.posterior import Target
from gbflow.inference.mcmc.run import sample_in_memory
from gbflow.simulator import InputError, Problem
from gbflow.simulator.runtime.arrays import flatten

QUICK = SamplerSettings(warmup_steps=50, target_ess=500, temperatures=1)
pytestmark = pytest.mark.filterwarnings("ignore:the .* run", "ignore:.*per Fourier bin")


def with_problem(data, population, parameters):
    problem = Problem(population, grid=data.problem.grid, parameters=parameters)
    return Observation(problem, data.psd, data.sigma_dex, data.resolved)


def evidence_of(likelihood, settings=QUICK, seed=0):
    chain = sample_in_memory(likelihood, settings, seed)
    found = log_evidence(Target(likelihood), chain.samples, chain.log_likelihood, np.random.default_rng(seed))
    return chain, *found.values()


def test_the_bridge_finds_a_known_integral_with_the_error_that_it_states():
    """The posterior is e⁷ times a Student's t in five dimensions, and q is a displaced normal."""
    rng = np.random.default_rng(0)
    posterior, q = stats.multivariate_t(np.zeros(5), df=4), stats.multivariate_normal(np.full(5, 0.4))
    pulls = []
    for _ in range(200):
        draws = posterior.rvs(200, rng).repeat(3, axis=0), q.rvs(300, rng)
        log_z, variance = bridge(*(7 + posterior.logpdf(x) - q.logpdf(x) for x in draws), correlation=3)
        pulls.append((log_z - 7) / np.sqrt(variance))
    assert abs(np.mean(pulls)) < 4 / np.sqrt(200) and abs(np.std(pulls) - 1) < 4 / np.sqrt(400)


def test_distributions_that_do_not_overlap_give_a_large_error():
    rng = np.random.default_rng(0)
    assert bridge(rng.normal(200, 20, 500), rng.normal(-200, 20, 500), 1)[1] > 100


def by_quadrature(likelihood, chain):
    """The integral of L over a uniform prior in two dimensions, on a grid that spans the posterior."""
    axes = [np.linspace(own.mean() - 5 * own.std(), own.mean() + 5 * own.std(), 15) for own in chain.flat.T]
    values = likelihood(dict(zip(chain.problem.priors, np.meshgrid(*axes), strict=True)))
    cell = np.prod(
        [
            (x[1] - x[0]) / np.ptp(chain.problem.limits(n))
            for x, n in zip(axes, chain.problem.priors, strict=True)
        ]
    )
    return (
        special.logsumexp(values) + np.log(cell) + likelihood._log_constant(flatten(chain.problem.complete()))
    )


@pytest.fixture(scope="module")
def run(measured, tmp_path_factory):
    folder = tmp_path_factory.mktemp("analytic")
    return folder, infer(Likelihood(measured, "analytic"), folder, QUICK)


def test_a_run_s_evidence_is_the_integral_of_its_likelihood(measured, run):
    summary = json.loads((run[0] / "summary.json").read_text())
    assert 0 < summary["log_evidence_error"] < 0.05
    expected = by_quadrature(Likelihood(measured, "analytic"), run[1])
    assert summary["log_evidence"] == pytest.approx(expected, abs=4 * summary["log_evidence_error"] + 0.03)


@pytest.mark.slow
def test_an_inaccurate_polynomial_only_guides_the_chain(measured, run, monkeypatch, tmp_path):
    class Tilted(likelihoods.Expansion):
        """In each of two terms, wrong by 0.35 for each standard deviation of the disk's height."""

        def _solve(self, params, values):
            tilt = 0.35 * (params["disk_height"] - 0.3) / run[1].marginals()["disk_height"].std()
            return 1 + super()._solve(params, values + tilt)

    monkeypatch.setattr(likelihoods, "Expansion", Tilted)
    likelihood = Likelihood(measured, "analytic")
    guided = infer(likelihood, tmp_path, SamplerSettings(warmup_steps=25, max_steps=25))
    assert len(guided._sampler_state["position"]) == 1 and guided.metadata["acceptance"] < 0.8
    error = run[1].flat.std(axis=0) * np.sqrt(1 / guided.ess + 1 / run[1].ess)
    assert (np.abs(guided.flat.mean(axis=0) - run[1].flat.mean(axis=0)) < 4 * error).all()
    factor = compare({"plain": run[1], "guided": guided})["runs"]["guided"]
    assert abs(factor["log_bayes_factor"]) < 4 * factor["log_bayes_factor_error"] + 0.03


def test_a_chain_that_a_polynomial_misleads_is_run_again(measured, run, monkeypatch, tmp_path):
    heights = run[1].marginals()["disk_height"]

    class Luring(likelihoods.Expansion):
        """It passes its own test, but is too high beyond one standard deviation of the disk's height."""

        def __call__(self, params, galaxies=None):
            return super().__call__(params) + 1.5 * (params["disk_height"] > heights.mean() + heights.std())

    monkeypatch.setattr(likelihoods, "Expansion", Luring)
    likelihood, settings = Likelihood(measured, "analytic"), SamplerSettings(8, warmup_steps=25, max_steps=25)
    chain = infer(likelihood, tmp_path, settings, truth={"disk_height": 0.3})
    assert chain.metadata["expansion_error"] == 0 and chain.metadata["truth"] == {"disk_height": 0.3}
    longer = infer(likelihood, tmp_path, replace(settings, max_steps=30), resume=True)
    np.testing.assert_array_equal(longer.samples[:25], chain.samples)
    true = likelihood(longer.problem.unstack(longer.samples[-3:]))
    np.testing.assert_allclose(longer.log_likelihood[-3:], true, rtol=0, atol=1e-3)


def test_two_halves_of_a_population_have_the_likelihood_of_the_whole(observation):
    """A mixture sums its binaries in another way, which leaves out other constants."""
    halves = with_problem(observation, {"components": {"a": "toy", "b": "toy"}}, {})
    whole = with_problem(observation, "toy", {})
    for name in ("exact", "emulator"):
        values = []
        for data, params in ((whole, {}), (halves, {"n_binaries": 5e5, "b_n_binaries": 5e5})):
            params = flatten(data.problem.complete(params))
            terms = Likelihood(data, "exact" if name == "exact" else "direct")._terms
            term = terms.bins if name == "exact" else terms.binaries
            values.append(term(params)[0] + term.log_constant(params))
        assert values[0] == pytest.approx(values[1], abs=1e-3)


@pytest.mark.slow
def test_the_bayes_factor_is_that_of_reversible_jump(small_problem):
    fixed = small_problem.fixed | {"separation_slope": 0.5, "mass_mean": {"low": 0.5, "high": 0.7}}
    size = {"lmc_n_binaries": {"law": "log_uniform", "low": 10, "high": 3e4}}
    data = observe(problem=small_problem, seed=1, measured=True)
    settings = replace(QUICK, target_ess=1000)
    (_, without, error_without), (_, with_it, error_with), (jumping, either, error_either) = (
        evidence_of(Likelihood(with_problem(data, population, parameters), "exact"), settings)
        for population, parameters in (
            ("toy", fixed),
            (["toy", "lmc"], fixed | size),
            ({"components": ["toy", "lmc"], "optional": ["lmc"]}, fixed | size),
        )
    )
    present = jumping.presence["lmc"]
    assert 0.1 < present < 0.9
    error = np.sqrt(1 / (jumping.ess[-1] * present * (1 - present)) + error_with**2 + error_without**2)
    print(f"ln B: {with_it - without:.3f} by bridges, {special.logit(present):.3f} ± {error:.3f} by jumps")
    assert with_it - without == pytest.approx(special.logit(present), abs=4 * error)
    assert either == pytest.approx(
        np.logaddexp(with_it, without) - np.log(2), abs=4 * np.hypot(error_either, error_with)
    )


def test_a_noisy_likelihood_has_no_evidence(observation):
    settings = SamplerSettings(warmup_steps=0, max_steps=8, search_generations=1)
    assert evidence_of(Likelihood(observation, "direct", method="aggregate"), settings)[1:] == (None, None)


@pytest.fixture(scope="module")
def table_run(measured, write_formation_table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("table")
    sources = write_formation_table(folder / "table.csv")
    fixed = {name: measured.problem.fixed[name] for name in ("disk_length", "bulge_radius", "bulge_fraction")}
    data = with_problem(measured, {"sources": sources, "space": "milky_way"}, fixed)
    chain = infer(Likelihood(data), folder / "run", QUICK)
    return folder / "run", chain, sources


def test_compare_gives_the_bayes_factor_of_another_population(run, table_run, tmp_path, capsys):
    tables = json.dumps({"<b>mine</b>": table_run[2]})
    assert main(["compare", str(run[0]), str(table_run[0]), f"--out={tmp_path}", f"--tables={tables}"]) == 0
    right, wrong = json.loads((tmp_path / "comparison.json").read_text())["runs"].values()
    assert right["log_bayes_factor"] == 0 and wrong["log_bayes_factor"] < -20
    assert "shift" in wrong["parameters"]["disk_height"] and "shift" not in wrong["parameters"]["n_binaries"]
    assert "ln Bayes factor" in capsys.readouterr().out
    assert any("rows behind the resolved binaries" in warning for warning in wrong["warnings"])
    assert "<b>mine" not in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.within(f_max=4.3e-3), "the band"),
        (lambda data: data.complete_above(20), "the cut"),
        (lambda data: replace(data, psd=1.01 * data.psd), "the data"),
        (lambda data: with_problem(data, "milky_way", {"snr_threshold": 6.9}), "the threshold"),
    ],
)
def test_compare_refuses_other_data(change, message, measured, run, table_run):
    other = Likelihood(change(measured), "analytic")._data_described()
    chain = replace(run[1], metadata=run[1].metadata | {"evidence_of": other})
    with pytest.raises(InputError, match=f"no Bayes factor: they differ in {message}"):
        compare({"table": table_run[1], "milky_way": chain})


def test_compare_refuses_another_likelihood_or_no_evidence(run, table_run):
    emulated = {"evidence_of": run[1].metadata["evidence_of"] | {"name": "emulator"}}
    for metadata, message in (
        (emulated, "run both with --likelihood analytic"),
        ({"log_evidence": None}, "no evidence"),
    ):
        with pytest.raises(InputError, match=message):
            compare(
                {
                    "table": Chain.load(table_run[0]),
                    "other": replace(run[1], metadata=run[1].metadata | metadata),
                }
            )


def test_refinement_does_not_raise_the_evidence(chain_folder, emulator, monkeypatch):
    chain = Chain.load(chain_folder)
    wide = {name: prior.to_dict() for name, prior in chain.problem.priors.items()}
    narrow = {
        n: {"low": own.min() - own.std(), "high": own.max() + own.std()}
        for n, own in chain.marginals().items()
    }
    narrow["separation_slope"] = wide["separation_slope"]
    data = replace(chain.observation, problem=chain.problem.with_parameters(narrow))
    monkeypatch.setitem(emulator.metadata, "inputs", wide)
    target = Target(Likelihood(data, emulator=emulator))
    found = log_evidence(target, chain.samples, chain.log_likelihood, np.random.default_rng(0))
    assert np.ptp(data.problem.limits("mass_mean")) < 0.1
    error = np.hypot(found["log_evidence_error"], chain.metadata["log_evidence_error"])
    assert found["log_evidence"] == pytest.approx(chain.metadata["log_evidence"], abs=4 * error)


def test_compare_warns_if_binaries_that_are_left_out_could_decide(run):
    other = replace(run[1], metadata=run[1].metadata | {"n_uncounted": 3})
    assert "leave different binaries out" in compare({"a": run[1], "b": other})["warnings"][-1]
