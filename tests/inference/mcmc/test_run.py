import json
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from filelock import FileLock
from scipy import special

from gbflow.inference import Chain, Likelihood, SamplerSettings, compare, infer
from gbflow.inference.mcmc import run
from gbflow.inference.mcmc.eryn_bridge import run_block
from gbflow.simulator import InputError

SHORT = SamplerSettings(walkers=8, search_generations=5, warmup_steps=50, max_steps=75)
unconverged = pytest.mark.filterwarnings("ignore:the .* run (has not converged|does not fit)")


class Gaussian(Likelihood):
    """A known answer. With `noise`, each seed shifts the mean, so E[L] is wider than any one L."""

    mean, std = np.array([0.55, 0.52]), np.array([0.002, 0.0005])

    def __init__(self, observation, noise):
        super().__init__(observation, "direct")
        self.noise, self.n_galaxies = noise, 5 if noise else 0

    def __call__(self, params, *, seed):
        z = (self.problem.stack(params) - self.mean) / self.std
        if self.noise:
            z[:, 0] += self.noise * special.ndtri(seed.view(float)).sum(axis=1) / np.sqrt(5)
        return -0.5 * (z**2).sum(axis=1)


@pytest.mark.filterwarnings("ignore:the .* run does not fit")
@pytest.mark.parametrize("noise", [0, 1.5])
def test_the_chain_samples_prior_times_the_expected_likelihood(observation, tmp_path, noise):
    chain = infer(Gaussian(observation, noise), tmp_path, SamplerSettings(target_ess=3000))
    std = Gaussian.std * np.hypot(1, [noise, 0])
    assert chain.converged
    assert (np.abs(chain.flat.mean(axis=0) - Gaussian.mean) < 4 * std / np.sqrt(chain.ess)).all()
    assert (np.abs(chain.flat.std(axis=0) / std - 1) < 4 / np.sqrt(chain.ess)).all()


@pytest.mark.filterwarnings("ignore:the .* run does not fit")
def test_with_no_data_the_chain_returns_the_prior(observation, tmp_path):
    flat = Gaussian(observation, 0)
    flat.std = np.full(2, np.inf)
    chain = infer(flat, tmp_path, SamplerSettings(target_ess=3000, temperatures=1))
    for fraction in (0.05, 0.5, 0.95):
        below = (chain.flat < np.array([0.5, 0.4]) + 0.2 * fraction).mean(axis=0)
        assert (np.abs(below - fraction) < 5 * np.sqrt(fraction * (1 - fraction) / chain.ess)).all()


def test_the_posterior_equals_integration_on_a_grid_and_holds_the_truth(chain_folder, emulator):
    chain = Chain.load(chain_folder)
    mean, std = chain.flat.mean(axis=0), chain.flat.std(axis=0)
    grid = mean + std * np.stack(np.meshgrid(*[np.linspace(-5, 5, 31)] * 2), axis=-1).reshape(-1, 2)
    weights = special.softmax(Likelihood(chain.observation, emulator=emulator)(chain.problem.unstack(grid)))
    assert (np.abs(weights @ grid - mean) < 4 * std / np.sqrt(chain.ess)).all()
    assert (np.abs(np.sqrt(weights @ (grid - mean) ** 2) / std - 1) < 4 / np.sqrt(chain.ess)).all()
    assert (np.abs(mean - [0.6, 0.5]) < 4 * std).all()

    summary = json.loads((chain_folder / "summary.json").read_text())
    assert summary["converged"] and summary["warnings"] == []
    assert set(summary["parameters"]["mass_mean"]) == {"mean", "std", "q025", "q975", "ess", "rhat"}
    assert summary["parameters"]["mass_mean"]["mean"] == pytest.approx(mean[0], rel=1e-12)


def test_a_short_run_warns(observation, tmp_path):
    with pytest.warns(UserWarning, match="has not converged"):
        chain = infer(Likelihood(observation, "direct"), tmp_path, SamplerSettings(4, 1, 1, 0, max_steps=10))
    assert not chain.converged and not json.loads((tmp_path / "summary.json").read_text())["converged"]


@unconverged
@pytest.mark.parametrize("blocks", [1, 3])
def test_an_interrupted_chain_resumes_to_the_same_samples(observation, tmp_path, monkeypatch, blocks):
    likelihood, calls = Likelihood(observation, "direct"), iter(range(100))
    whole, out = infer(likelihood, tmp_path / "whole", SHORT), tmp_path / "broken"

    def interrupted(*arguments, **options):
        if next(calls) == blocks:
            raise KeyboardInterrupt
        return run_block(*arguments, **options)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(run, "run_block", interrupted)
        patch.setattr(run, "SECONDS_BETWEEN_CHECKPOINTS", 0)
        infer(likelihood, out, SHORT)
    assert [path.name for path in out.glob("[!.]*")] == ["checkpoint.h5"]
    with pytest.raises(InputError, match="unfinished"):
        Chain.load(out)
    with pytest.raises(InputError, match="--resume"):
        infer(likelihood, out, SHORT)
    with pytest.raises(InputError, match=r"disagree on likelihood\.resolved_term"):
        infer(Likelihood(observation, "direct", resolved_term="none"), out, SHORT, resume=True)
    np.testing.assert_array_equal(infer(likelihood, out, SHORT, resume=True).samples, whole.samples)
    assert not (out / "checkpoint.h5").exists()


@unconverged
def test_a_finished_chain_is_kept_and_can_be_extended(observation, tmp_path):
    likelihood = Gaussian(observation, 0)
    first = infer(likelihood, tmp_path, SHORT)
    with pytest.raises(InputError, match="--force"):
        infer(likelihood, tmp_path, SHORT)
    with FileLock(tmp_path / ".gbflow.lock"), pytest.raises(InputError, match="another run"):
        infer(likelihood, tmp_path, SHORT, force=True)
    longer = infer(likelihood, tmp_path, SamplerSettings(**vars(SHORT) | {"max_steps": 100}), resume=True)
    assert len(longer.samples) == 100
    np.testing.assert_array_equal(longer.samples[:75], first.samples)


def test_data_that_the_posterior_does_not_predict_draw_a_warning(chain_folder):
    chain = Chain.load(chain_folder)
    louder = replace(chain.observation, psd=30 * chain.observation.psd)
    assert "σ above its prediction" in replace(chain, observation=louder).warnings[0]
    many = replace(
        chain.observation, resolved={k: np.tile(v, 4) for k, v in chain.observation.resolved.items()}
    )
    assert "resolved binaries, but the catalogue has" in replace(chain, observation=many).warnings[0]


@pytest.mark.parametrize("copies", [1, 4])
def test_a_long_run_warns_of_a_misfit_before_it_ends(chain_folder, emulator, tmp_path, monkeypatch, copies):
    data = Chain.load(chain_folder).observation
    data = replace(data, resolved={name: np.tile(own, copies) for name, own in data.resolved.items()})
    likelihood = Likelihood(data, emulator=emulator)
    monkeypatch.setattr(run, "SECONDS_BEFORE_EARLY_CHECK", 0)
    with pytest.warns(UserWarning) as caught:
        chain = infer(likelihood, tmp_path, SHORT)
    early = [str(own.message) for own in caught if "may be slow" in str(own.message)]
    assert sum("resolved binaries, but the catalogue has" in own for own in early) == (copies > 1)
    assert bool(early) == (copies > 1)
    np.testing.assert_array_equal(chain.samples, run.sample_in_memory(likelihood, SHORT, 0).samples)


def test_an_interruption_inside_the_likelihood_is_quiet_and_keeps_the_old_results(
    chain_folder, observation, tmp_path, capsys
):
    class Interrupted(Gaussian):
        def __call__(self, params, *, seed):
            if (tmp_path / "checkpoint.h5").exists():
                raise KeyboardInterrupt
            return super().__call__(params, seed=seed)

    shutil.copytree(chain_folder, tmp_path, dirs_exist_ok=True)
    with pytest.raises(KeyboardInterrupt):
        infer(Interrupted(observation, 0), tmp_path, SHORT, force=True)
    assert tuple(capsys.readouterr()) == ("", "")
    assert sorted(path.name for path in tmp_path.glob("[!.]*")) == [
        "chain.h5",
        "checkpoint.h5",
        "summary.json",
    ]
    assert (tmp_path / "chain.h5").read_bytes() == (chain_folder / "chain.h5").read_bytes()
    with pytest.warns(UserWarning, match="is unfinished.* an earlier run's"):
        Chain.load(tmp_path)


def test_a_comparison_gives_shifts_and_width_ratios(chain_folder):
    a = Chain.load(chain_folder)
    mean, std = a.flat.mean(axis=0), a.flat.std(axis=0)
    b = Chain(a.observation, mean + 0.5 * std + 2 * (a.samples - mean), a.log_likelihood, a.metadata)
    row = compare({"a": a, "b": b})["runs"]["b"]["parameters"]["mass_mean"]
    assert (row["shift"], row["width_ratio"]) == pytest.approx((0.5, 2))


def test_eryn_starts_at_zero_likelihood_and_leaves_the_global_generator_alone():
    def block():
        return run_block(
            lambda x: np.where(x[:, 0] > 0, 0.0, -np.inf),
            lambda x: -0.5 * (x**2).sum(axis=1),
            lambda x, rng: (x + rng.normal(size=x.shape), np.zeros(x.shape[:2])),
            position=np.full((2, 4, 1), -0.1),
            current=np.full((2, 4), -np.inf),
            betas=np.array([1, 0.5]),
            steps=60,
            rng=np.random.default_rng(0),
        )[0]

    np.random.seed(1)
    first, after = block(), np.random.random()
    assert after == np.random.RandomState(1).random()
    assert (first[-1] > 0).all()
    np.testing.assert_array_equal(block(), first)


def test_importing_eryn_leaves_matplotlib_s_settings_alone():
    code = "import matplotlib as m; a = m.rcParams['font.size']; import gbflow.inference"
    code += "; print(m.rcParams['font.size'] == a)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "True\n"
