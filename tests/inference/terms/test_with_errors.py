"""The conditional log-likelihood of a catalogue with errors, and what a run derives from it."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from gbflow.cli import main
from gbflow.inference import Chain, Likelihood, Observation, observe
from gbflow.inference.diagnostics.approximation_checks import check_integration, integration_warnings
from gbflow.inference.mcmc.binary_posteriors import QUANTILES, binary_posteriors
from gbflow.inference.terms.resolved import ConditionalTerm
from gbflow.inference.terms.with_errors import TermWithErrors, outlier_fraction
from gbflow.simulator import InputError, Problem, Simulator, waveform
from gbflow.simulator.detectors.errors import INTERACTION
from gbflow.simulator.runtime.arrays import flatten, select
from gbflow.training import refine

HIGH_BAND = {"f_min": 4e-3, "f_max": 4.8e-3}


def pull(term, name, step, truth=None):
    """One Newton step from the truth, in σ, and that σ."""
    problem = getattr(term, "problem", None) or term._problem
    params = problem.complete(truth)
    behind, middle, ahead = term(problem.complete(params | {name: params[name] + step * np.arange(-1, 2)}))
    sigma = step / np.sqrt(2 * middle - behind - ahead)
    return (ahead - behind) / (2 * step) * sigma, sigma


def test_a_mock_has_the_errors_that_it_states(measured, narrow_milky_way):
    table = measured.resolved
    galaxy = Simulator(narrow_milky_way).sample(seed=1, resolved=True)
    true = observe(problem=narrow_milky_way, seed=1)
    snr = table["strain"] / table["strain_error"]
    total = galaxy.foreground[0] + narrow_milky_way.noise_psd(narrow_milky_way.complete())
    detector = narrow_milky_way.detector
    variance = total / (detector.duration * detector.response(narrow_milky_way.grid.centres))
    np.testing.assert_allclose(table["strain_error"], np.sqrt(variance)[measured.bins], rtol=1e-12)
    np.testing.assert_allclose(table["frequency_derivative_error"] * snr * detector.duration**2, 4.3)
    degrees = 10 / snr / np.sqrt(2 * np.pi * (0.005 + (100 * table["frequency"]) ** 2))
    np.testing.assert_allclose(np.degrees(table["sky_error"]), degrees)
    np.testing.assert_array_equal(measured.psd, true.psd)
    misses = table["frequency_derivative"] - waveform.frequency_derivative(true.resolved)
    assert stats.kstest(misses / table["frequency_derivative_error"], "norm").pvalue > 1e-4
    is_loud = true.strain > 12 * table["strain_error"]
    assert (
        stats.kstest(((table["strain"] - true.strain) / table["strain_error"])[is_loud], "norm").pvalue > 1e-4
    )


def test_a_mock_is_cut_on_the_measured_snr():
    problem = Problem("milky_way", grid={"f_min": 1.5e-3, "f_max": 1.6e-3})
    table = observe(problem=problem, errors=True).resolved
    assert 7 - 1e-3 < (table["strain"] / table["strain_error"]).min() < 7.1
    assert (observe(problem=problem).strain / table["strain_error"]).min() < 6


@pytest.mark.parametrize(("name", "step"), [("primary_mass", 0.005), ("disk_height", 0.01)])
def test_the_term_peaks_near_the_truth(measured, name, step):
    shift, sigma = pull(TermWithErrors.of(measured, 1, 1), name, step)
    assert abs(shift) < 4 and sigma < 2 * step


def test_as_its_errors_vanish_it_becomes_the_term_of_noise_free_observables():
    problem = Problem(grid=HIGH_BAND)
    exact = observe(problem=problem, measured=True)
    table = {"frequency": exact.frequency, "strain": exact.strain, "strain_error": 0 * exact.strain}
    derivative = exact.resolved["frequency_derivative"]
    table |= {"frequency_derivative": derivative, "frequency_derivative_error": 1e-4 * derivative}
    terms = TermWithErrors(problem, table, 2, 1), ConditionalTerm(exact)
    for name, step in [("mass_mean", 0.003), ("bulge_radius", 0.03), ("bulge_fraction", 0.02)]:
        (shift, sigma), (exact_shift, exact_sigma) = (pull(term, name, step) for term in terms)
        assert shift == pytest.approx(exact_shift, abs=0.15) and sigma == pytest.approx(exact_sigma, rel=0.03)


def test_a_second_population_is_weighed_by_its_size():
    problem = Problem({"components": ["toy", "lmc"]}, grid=HIGH_BAND)
    truth = {"lmc_n_binaries": 1e5}
    term = TermWithErrors.of(observe(truth, problem=problem, errors=True), 1, 1)
    shift, sigma = pull(term, "lmc_n_binaries", 5e3, truth)
    assert abs(shift) < 4 and sigma < 5e4


@given(st.lists(st.floats(0, 1e6), min_size=1, max_size=40))
def test_the_outliers_fraction_is_the_likeliest(bayes_factor):
    bayes_factor = np.array(bayes_factor)

    def cost(share):
        return -np.log((1 - share) * bayes_factor + share).sum() - np.log(share * (1 - share))

    assert cost(outlier_fraction(bayes_factor)) < optimize.minimize_scalar(cost, bounds=(0, 1)).fun + 1e-6


def test_junk_is_found_and_moves_nothing(measured):
    rng = np.random.default_rng(0)
    table = {name: values.copy() for name, values in measured.resolved.items()}
    size = len(measured.bins) // 20
    table["ecliptic_longitude"][:size] = rng.uniform(0, 2 * np.pi, size)
    table["ecliptic_latitude"][:size] = np.arcsin(rng.uniform(-1, 1, size))
    table["frequency_derivative"][:size] = rng.normal(0, 1e-15, size)
    clean = TermWithErrors(measured.problem, select(table, slice(size, None)), 1, 1)
    dirty = TermWithErrors(measured.problem, table, 1, 1)
    assert pull(dirty, "disk_height", 0.01)[0] == pytest.approx(pull(clean, "disk_height", 0.01)[0], abs=0.3)
    params = measured.problem.complete()
    assert "are outliers" in dirty.misfits(params)[0] and not clean.misfits(params)
    assert dirty.ruled_out()[:size].mean() > 0.8 and not clean.ruled_out().any()
    chances = binary_posteriors(dirty, measured.problem.stack(params)[None], rng)["outlier_probability"]
    assert (chances[:size] > 0.5).mean() > 0.85 and (chances[size:] > 0.5).mean() < 0.01


def test_mass_transfer_is_injected_and_recovered(narrow_milky_way):
    problem = narrow_milky_way.with_parameters({"interacting_fraction": "free"})
    assert list(problem.priors)[-3:] == list(INTERACTION) and Problem.from_dict(problem.to_dict()) == problem
    truth = {"interacting_fraction": 0.1}
    observation = observe(truth, problem=narrow_milky_way, seed=1, errors=True)
    assert 0.05 < (observation.resolved["frequency_derivative"] < 0).mean() < 0.15
    term = TermWithErrors.of(replace(observation, problem=problem), 1, 1)
    for name, step in zip(INTERACTION, (0.01, 0.05, 0.03), strict=True):
        shift, sigma = pull(term, name, step, truth)
        assert abs(shift) < 4 and sigma < 3 * step


@pytest.mark.parametrize("population", ["milky_way", "toy"])
def test_each_binary_s_intervals_cover_its_truth(narrow_milky_way, population):
    problem = narrow_milky_way if population == "milky_way" else Problem(grid=HIGH_BAND)
    true = observe(problem=problem, seed=2).resolved
    true["chirp_mass"] = (true["mass_1"] * true["mass_2"]) ** 0.6 / (true["mass_1"] + true["mass_2"]) ** 0.2
    term = TermWithErrors.of(observe(problem=problem, seed=2, errors=True), 1, 1)
    found = binary_posteriors(term, problem.stack(problem.complete())[None], np.random.default_rng(0))
    for name in ("chirp_mass", "distance"):
        for key, level in QUANTILES.items():
            below = true[name] < found[f"{name}_{key}"]
            assert stats.binomtest(below.sum(), len(below), level).pvalue > 1e-4, (name, key, below.mean())


def test_the_check_finds_the_shift_that_a_wrong_integral_causes(measured):
    class Biased(TermWithErrors):
        def __call__(self, params):
            return super().__call__(params) + 0.5 * params["disk_height"] / 0.01

    rng = np.random.default_rng(0)
    samples = rng.normal([0.65, 0.3], [0.005, 0.01], (4000, 2))
    few = select(measured.resolved, slice(200))
    check = check_integration(Biased(measured.problem, few, 1, 1), samples, rng)
    assert check["shifts"] == pytest.approx({"primary_mass": 0, "disk_height": 0.5}, abs=0.05)
    assert "disk_height by +0.5" in integration_warnings(check, "own")[0]


def test_impossible_choices_are_refused(measured, observation, sparse_emulator):
    with pytest.raises(InputError, match="paper term needs true values"):
        Likelihood(measured, "direct", resolved_term="paper")
    free = observation.problem.with_parameters({"interacting_fraction": "free"})
    with pytest.raises(InputError, match="need the conditional term, and a catalogue with"):
        Likelihood(replace(observation, problem=free), "exact")
    with pytest.raises(InputError, match="learned an exact ḟ"):
        noisy = observe(problem=sparse_emulator.problem, errors=True)
        Likelihood(noisy, emulator=sparse_emulator, resolved_term="flow")
    with pytest.raises(InputError, match="either measured"):
        observe(measured=True, errors=True)


def test_threads_and_pickling_change_no_value(measured):
    params = {"disk_height": np.array([0.29, 0.3, 0.31])}
    one = Likelihood(measured, "direct", method="aggregate", threads=1)
    two = pickle.loads(pickle.dumps(Likelihood(measured, "direct", method="aggregate", threads=2)))
    np.testing.assert_array_equal(one(params, seed=1), two(params, seed=1))
    term = one._term_with_errors
    slopes = term.gradient(flatten(measured.problem.complete()))[0]
    shift, sigma = pull(term, "disk_height", 1e-3)
    assert slopes[1] * sigma == pytest.approx(shift, abs=0.05)


@pytest.mark.filterwarnings("ignore:the .* run has not converged")
def test_observe_with_errors_then_infer(emulator_file, small_problem, tmp_path, capsys):
    grid = "--problem.grid.f_min=2.8e-3", "--problem.grid.f_max=3.2e-3"
    assert main(["observe", "--errors", f"--out={tmp_path}", *grid]) == 0
    table = pd.read_csv(tmp_path / "resolved.csv")
    table.insert(0, "name", [f"<b>J{k}é" for k in range(len(table))])
    table.to_csv(tmp_path / "resolved.csv", index=False)
    files = f"--spectrum={tmp_path}/spectrum.csv", f"--resolved={tmp_path}/resolved.csv"
    short = "--sampler.warmup_steps=25", "--sampler.max_steps=50"
    assert main(["infer", *files, f"--emulator={emulator_file}", f"--out={tmp_path}/run", *short]) == 0
    said = capsys.readouterr()
    assert "'conditional', for the columns frequency, strain, strain_error" in said.out
    assert "snr_scatter" not in said.err
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert summary["integration_check"]["largest"] < 0.2
    row = summary["parameters"]["mass_mean"]
    assert abs(row["mean"] - 0.6) < 4 * row["std"]
    written = pd.read_csv(tmp_path / "run/binaries.csv")
    chain = Chain.load(tmp_path / "run")
    assert written["name"].tolist() == table["name"].tolist() == chain.observation.names.tolist()
    np.testing.assert_allclose(written["distance_median"], chain.binaries["distance_median"])
    page = (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert "fit worst" in page and "&lt;b&gt;J" in page and "<b>J" not in page
    (tmp_path / "truth.json").unlink()
    with pytest.warns(match="strains as exact"):
        Observation.read(tmp_path / "spectrum.csv", tmp_path / "resolved.csv", small_problem)


def test_an_emulator_serves_and_is_refined_without_knowing_of_interaction(
    emulator_file, small_problem, tmp_path
):
    problem = small_problem.with_parameters({"interacting_fraction": "free"})
    likelihood = Likelihood(observe(problem=problem, errors=True), emulator=emulator_file)
    assert np.argmax(likelihood({"interacting_fraction": [0.01, 0.4]})) == 0
    assert likelihood.source.sample(problem.complete()).n_resolved.shape == (1, 8)
    samples = problem.stack(problem.from_quantiles(np.random.default_rng(0).uniform(0.45, 0.55, (20, 5))))
    refined = refine(emulator_file, samples, tmp_path / "refined.h5", problem=problem, points=50, epochs=1)
    assert list(refined.problem.priors) == list(small_problem.priors)
