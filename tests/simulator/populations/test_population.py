import numpy as np
import pytest
from scipy import special, stats

from gbflow.inference import Likelihood, Observation, SamplerSettings, infer, observe
from gbflow.inference.mcmc.run import sample_in_memory
from gbflow.simulator import InputError, Problem, Simulator
from gbflow.simulator.populations.catalogue_density import CatalogueDensity

GRID = {"f_min": 2.2e-3, "f_max": 3.4e-3, "bin_width": 1e-4}
TOY = list(Problem().priors)
TWO_TOYS = Problem({"components": {"a": "toy", "b": "toy"}, "shared": TOY}, grid=GRID)
THREE = Problem({"components": ["toy", "black_holes", "lmc"], "optional": ["lmc"]}, grid=GRID)


def least_p_value(first, second):
    """Over per-bin tests of the count and of the foreground, times their number."""
    pairs = [(getattr(first, name), getattr(second, name)) for name in ("n_resolved", "foreground")]
    p = np.concatenate([stats.ks_2samp(*pair, method="asymp").pvalue for pair in pairs])
    return p.min() * len(p)


@pytest.mark.parametrize("method", ["binaries", "aggregate"])
def test_two_equal_populations_are_one_of_the_summed_rate(method):
    both = Simulator(TWO_TOYS, method=method).sample({"n_binaries": 3e5, "b_n_binaries": 6e5}, 1000, seed=0)
    one = Simulator(Problem(grid=GRID))
    assert least_p_value(both, one.sample({"n_binaries": 9e5}, 1000, seed=1)) > 1e-4
    assert least_p_value(both, one.sample({"n_binaries": 9.5e5}, 1000, seed=1)) < 1e-4
    for name in ("n_resolved", "foreground"):
        a, b = (getattr(part, name).sum(axis=1) for part in both.by_population.values())
        np.testing.assert_allclose(a + b, getattr(both, name).sum(axis=1))
        assert abs((b - 2 * a).mean()) < 4.5 * (b - 2 * a).std() / np.sqrt(1000)


@pytest.mark.parametrize("term", ["conditional", "none"])
def test_and_they_have_its_exact_likelihood(term):
    one = observe(problem=Problem(grid=GRID), seed=0)
    both = Observation(TWO_TOYS, one.psd, one.sigma_dex, one.resolved)
    params, sizes = (
        {"mass_mean": [0.59, 0.6, 0.61], "disk_scale": [3.3, 3.0, 3.5]},
        np.array([0.9e6, 1e6, 1.1e6]),
    )
    first = np.array([1e5, 5e5, 1e6])
    split = Likelihood(both, "exact", resolved_term=term)(
        params | {"n_binaries": first, "b_n_binaries": sizes - first}
    )
    assert np.ptp(split - Likelihood(one, "exact", resolved_term=term)(params | {"n_binaries": sizes})) < 0.02


def test_each_population_s_share_is_the_same_by_every_method():
    params = {"n_binaries": 6e4, "lmc_n_binaries": 6e4, "black_holes_n_binaries": 3000, "snr_threshold": 20}
    plain, *others = (
        Simulator(THREE, method=method).sample(params, n, seed=n)
        for method, n in (("reference", 150), ("binaries", 200), ("aggregate", 2000))
    )
    assert plain.by_population["lmc"].foreground.any() and plain.by_population["black_holes"].n_resolved.any()
    for draws in others:
        for name, part in draws.by_population.items():
            assert least_p_value(part, plain.by_population[name]) > 1e-4


@pytest.mark.parametrize("method", ["binaries", "aggregate"])
def test_a_seed_fixes_each_bin_and_an_absent_population_adds_nothing(method):
    params = {"n_binaries": 1e5, "lmc_present": [0, 1]}
    whole = Simulator(THREE, method=method, threads=1).sample(params, 3, seed=0)
    some = Simulator(THREE, method=method, threads=2).sample(params, 3, seed=0, bins=[7, 2])
    np.testing.assert_array_equal(some.n_resolved, whole.n_resolved[..., [7, 2]])
    np.testing.assert_allclose(some.foreground, whole.foreground[..., [7, 2]], rtol=1e-12)
    absent, present = whole.by_population["lmc"].n_resolved
    assert not absent.any() and present.any()


def test_the_mixture_s_quick_density_term_is_the_sum_of_its_density():
    binaries = observe({"lmc_n_binaries": 1e5}, problem=THREE, seed=0).resolved
    centre = THREE.stack(THREE.complete())
    batch = THREE.unstack(centre * np.random.default_rng(0).uniform(0.9, 1, (6, len(centre))))
    plain = special.logsumexp(
        [
            CatalogueDensity(m, binaries).each(own) + np.log(size)[:, None]
            for m, own, size in THREE.population.each(batch)
        ],
        axis=0,
    )
    assert np.ptp(THREE.population.log_likelihood(binaries)(batch) - plain.sum(axis=1)) < 0.01


def optional_lmc(low, high):
    parameters = {name: Problem().parameters[name].fiducial for name in TOY[1:]}
    parameters["lmc_n_binaries"] = {"law": "log_uniform", "low": low, "high": high}
    grid = {"f_min": 3.6e-3, "f_max": 4e-3, "bin_width": 1e-4}
    return Problem({"components": ["toy", "lmc"], "optional": "lmc"}, parameters=parameters, grid=grid)


@pytest.mark.slow
def test_the_reversible_jump_gives_the_ratio_of_evidences(tmp_path):
    problem = optional_lmc(300, 3e4)
    likelihood = Likelihood(
        observe({"lmc_n_binaries": 3000}, problem=problem, seed=0), "exact", resolved_term="none"
    )
    chain = infer(likelihood, tmp_path, SamplerSettings(warmup_steps=50, target_ess=1000, temperatures=1))
    mass = chain.flat[:, 0].mean() + chain.flat[:, 0].std() * np.linspace(-5, 5, 15)[:, None]
    sizes = problem.priors["lmc_n_binaries"].quantile((np.arange(30) + 0.5) / 30)
    values = likelihood(
        {"mass_mean": mass, "lmc_n_binaries": sizes, "lmc_present": np.reshape([0, 1], (2, 1, 1))}
    )
    expected = special.softmax(special.logsumexp(values, axis=(1, 2)))[1]
    assert 0.02 < expected < 0.98
    assert abs(chain.presence["lmc"] - expected) < 4.5 * np.sqrt(expected * (1 - expected) / chain.ess[-1])
    given = special.softmax(special.logsumexp(values[1], axis=0)) @ np.log(sizes)
    found = np.log(chain.marginals()["lmc_n_binaries"])
    assert abs(found.mean() - given) < 4.5 * found.std() / np.sqrt(chain.ess.min() * expected)


@pytest.mark.filterwarnings("ignore:the .* run has not converged")
@pytest.mark.slow
@pytest.mark.parametrize("present", [0, 1])
def test_it_prefers_a_second_population_only_when_it_is_there(present, tmp_path):
    observation = observe(
        {"lmc_n_binaries": 5e4, "lmc_present": present}, problem=optional_lmc(1e4, 2e5), seed=0
    )
    chain = infer(
        Likelihood(observation, "exact"), tmp_path, SamplerSettings(8, warmup_steps=25, max_steps=25)
    )
    assert abs(chain.summary()["presence"]["lmc"] - present) < 0.1


@pytest.mark.parametrize(
    ("population", "message"),
    [
        (["toy"], "2 to 16"),
        (["toy", "toy"], "a name of its own"),
        ({"components": ["toy", "lmc"], "shared": ["depth"]}, "unknown parameter to share"),
        ({"components": ["toy", "black_holes"], "shared": ["mass_mean"]}, "mass_mean cannot be shared"),
        ({"components": ["toy", "lmc"], "optional": ["toy"]}, "the first cannot be"),
        ({"components": {"a": "toy", "b c": "lmc"}}, "cannot name"),
        ({"parts": ["toy", "lmc"]}, "components or catalogues"),
    ],
)
def test_a_mixture_that_makes_no_sense_is_refused(population, message):
    with pytest.raises(InputError, match=message):
        Problem(population)


def test_the_description_survives_storage_and_its_order_matters():
    assert Problem.from_dict(THREE.to_dict()) == THREE
    assert Problem(["toy", "lmc", "black_holes"]) != Problem(["toy", "black_holes", "lmc"])


@pytest.mark.slow
def test_a_jump_that_cannot_happen_is_not_taken_for_certainty(tmp_path):
    class OnlyTheSum(Likelihood):
        def __call__(self, params, *, seed):
            return (
                -0.5
                * ((params["n_binaries"] + params["lmc_present"] * params["lmc_n_binaries"] - 1e6) / 1e3) ** 2
            )

    problem = optional_lmc(1e5, 2e5).with_parameters({"n_binaries": {"low": 5e5, "high": 1.5e6}})
    likelihood = OnlyTheSum(observe(problem=problem), "exact")
    with pytest.warns(UserWarning) as caught:
        chain = infer(likelihood, tmp_path, SamplerSettings(warmup_steps=25, max_steps=50))
    assert any("lmc came or went only" in str(warning.message) for warning in caught) and not chain.converged


def test_two_optional_components_that_are_both_absent_are_not_taken_for_one():
    """With fixed sizes, no single jump leads from a fit with one component to the fit with neither."""
    components = {"components": {"toy": "toy", "a": "toy", "b": "toy"}, "optional": ["a", "b"]}
    problem = Problem(components, grid={"f_min": 2e-3, "f_max": 3e-3})
    fixed = {
        name: problem.parameters[name].fiducial for name in problem.priors if name not in problem.switches
    }
    fixed |= {"a_n_binaries": 4e5, "b_n_binaries": 4e5, "a_mass_mean": 0.635, "b_mass_mean": 0.7}
    problem = problem.with_parameters(fixed | {"n_binaries": {"low": 1e5, "high": 3e6}})
    mock = observe({"n_binaries": 1e6, "a_present": 0, "b_present": 0}, problem=problem, seed=1)
    settings = SamplerSettings(warmup_steps=0, max_steps=4, search_generations=1)
    chain = sample_in_memory(Likelihood(mock, "analytic"), settings, 0)
    assert max(chain.presence.values()) < 0.01
