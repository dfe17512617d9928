"""Simulation-based calibration: over galaxies from the prior, a right posterior ranks the truth uniformly."""

import json
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from gbflow.emulator.model import Emulator
from gbflow.simulator.io.outputs import PathLike, output_folder, refuse_existing, remove, write_json
from gbflow.simulator.io.text import read_text
from gbflow.simulator.problem import Problem, differences
from gbflow.simulator.runtime.arrays import Floats
from gbflow.simulator.runtime.errors import InputError, check_count, check_number
from gbflow.simulator.runtime.jobs import progress_bar

from ..io.spectrum import DEFAULT_SIGMA_DEX, SIGMA_DEX_RANGE
from ..likelihood import Likelihood, default_likelihood, emulator_for
from ..mocks import observe
from .chain import MAX_RHAT
from .run import SamplerSettings, sample_in_memory

RESULT_FILE = "calibration.json"
UNFINISHED_FILE = "calibration.unfinished.json"
FORMAT_VERSION = 2
LEVELS = 0.68, 0.95
FALSE_ALARMS = 0.01
"""The chance that a right posterior fails, shared among all the tests."""
ENOUGH_GALAXIES = 100
QUICK_SAMPLER = SamplerSettings(
    temperatures=1, warmup_steps=125, target_ess=200, max_steps=1000, target_rhat=1.05
)
"""A rank needs far fewer samples than a published posterior."""


@dataclass(frozen=True)
class Calibration:
    """The posteriors of galaxies drawn from the prior.

    Attributes:
        settings: The problem, the likelihood, the sampler and the seed.
        galaxies: Per galaxy: `truth`, `rank`, `mean` and `std` of each free parameter, `ess` and `rhat`.
    """

    settings: dict[str, Any]
    galaxies: list[dict[str, Any]]

    @property
    def problem(self) -> Problem:
        return Problem.from_dict(self.settings["problem"])

    @property
    def names(self) -> list[str]:
        """The free parameters that have ranks: a switch has none."""
        return [name for name in self.problem.priors if name not in self.problem.switches]

    @property
    def ranks(self) -> Floats:
        """The share of each posterior that lies below the truth, (galaxies, free)."""
        return self._column("rank")

    def _column(self, name: str) -> Floats:
        return np.array([galaxy[name] for galaxy in self.galaxies], float)

    @property
    def least_p(self) -> float:
        """A p-value below this fails."""
        return FALSE_ALARMS / (self.ranks.shape[1] * (len(LEVELS) + 1))

    def summary(self) -> dict[str, dict[str, Any]]:
        """Per parameter: the central intervals' coverage, the pulls, and the tests' p-values."""
        rows = {}
        with np.errstate(divide="ignore", invalid="ignore"):
            pulls = (self._column("mean") - self._column("truth")) / self._column("std")
            for name, ranks, pull in zip(self.names, self.ranks.T, pulls.T, strict=True):
                inside = {level: int((np.abs(ranks - 0.5) <= level / 2).sum()) for level in LEVELS}
                p = {
                    f"{level:g}": float(stats.binomtest(k, len(ranks), level).pvalue)
                    for level, k in inside.items()
                }
                p["ranks"] = float(stats.kstest(ranks, "uniform").pvalue)
                rows[name] = {
                    "coverage": {f"{level:g}": k / len(ranks) for level, k in inside.items()},
                    "pull_mean": float(pull.mean()),
                    "pull_std": float(pull.std()),
                    "p_values": p,
                    "passed": all(value >= self.least_p for value in p.values()),
                }
        return rows

    @property
    def passed(self) -> bool:
        """Whether every test of every parameter does."""
        return all(row["passed"] for row in self.summary().values())

    @property
    def warnings(self) -> list[str]:
        found = []
        if len(self.galaxies) < ENOUGH_GALAXIES:
            found.append(
                f"with {len(self.galaxies)} galaxies only a gross error fails; use {ENOUGH_GALAXIES} or more"
            )
        if stuck := int((~(self._column("rhat") < MAX_RHAT)).sum()):
            found.append(
                f"{stuck} of {len(self.galaxies)} chains have R-hat above {MAX_RHAT}, and still count; "
                "raise sampler.warmup_steps or sampler.max_steps"
            )
        return found

    def to_dict(self) -> dict[str, Any]:
        """What `calibration.json` holds."""
        verdict = {"passed": self.passed, "warnings": self.warnings, "parameters": self.summary()}
        return {"format_version": FORMAT_VERSION} | verdict | asdict(self)


def calibrate(
    out: PathLike,
    likelihood: str | None = None,
    *,
    problem: Problem | None = None,
    emulator: Emulator | PathLike | None = None,
    galaxies: int = 200,
    sigma_dex: float = DEFAULT_SIGMA_DEX,
    settings: SamplerSettings | None = None,
    seed: int = 0,
    resume: bool = False,
    force: bool = False,
    progress: bool = False,
    errors: bool = False,
    **options: Any,
) -> Calibration:
    """Draw galaxies from the prior binary by binary, infer each, and write `calibration.json` in `out`.

    Args:
        problem: The default is the emulator's.
        resume: Continue an interrupted run, or extend a finished one to more galaxies.
        options: Passed to `Likelihood`.
        likelihood, emulator: The `name` and the `emulator` of `Likelihood`.
        galaxies: How many. Fewer than 100 show only a gross error.
        sigma_dex: The error of each spectrum's log10.
        settings: Of each chain. The default is shorter than that of `infer`.
        seed: Of the galaxies and the chains.
        force: Overwrite what is there.
        errors: Measure each galaxy's binaries with errors, as `observe` does.
        progress: Show a bar on stderr.
    """
    finished = Path(out, RESULT_FILE)
    unfinished = Path(out, UNFINISHED_FILE)
    settings = settings or QUICK_SAMPLER
    likelihood = likelihood or default_likelihood(problem, emulator)[0]
    emulator = emulator_for(likelihood, emulator, problem)
    problem = problem or (emulator.problem if emulator else Problem())
    problem.require_free("calibration")
    galaxies = check_count(galaxies, "galaxies", 1, 100_000)
    seed = check_count(seed, "seed", 0)
    sigma_dex = check_number(sigma_dex, "sigma_dex", *SIGMA_DEX_RANGE, "dex")

    def draw(index: int) -> tuple[Floats, Likelihood, int]:
        rng = np.random.default_rng([seed, index])
        truth = problem.from_quantiles(rng.random(len(problem.priors)))
        galaxy_seed, chain_seed = rng.integers(2**63, size=2).tolist()
        observation = observe(truth, problem=problem, sigma_dex=sigma_dex, seed=galaxy_seed, errors=errors)
        return (
            problem.stack(truth),
            Likelihood(observation, likelihood, emulator=emulator, **options),
            chain_seed,
        )

    if unfinished.exists() and not (resume or force):
        raise InputError(
            f"{out} holds an unfinished calibration; pass --resume to continue it, or --force to restart"
        )
    refuse_existing([finished, unfinished], resume or force)
    described = {key: value for key, value in draw(0)[1].describe().items() if key != "observation"}
    identity: dict[str, Any] = {
        "problem": problem.to_dict(),
        "likelihood": described,
        "sampler": asdict(settings),
    }
    identity |= {"sigma_dex": sigma_dex, "seed": seed} | ({"errors": True} if errors else {})

    with (
        output_folder(Path(out), "calibrate", [RESULT_FILE], resume or force),
        progress_bar("calibrating", galaxies, progress) as update,
    ):
        done = _reopen(unfinished if unfinished.exists() else finished, identity, galaxies) if resume else []
        for index in range(len(done), galaxies):
            started = time.perf_counter()
            (truth, function, chain_seed) = draw(index)
            chain = sample_in_memory(function, settings, chain_seed)
            samples = chain.flat[:, problem.continuous]
            truth = truth[problem.continuous]
            columns = {"truth": truth, "rank": (samples < truth).mean(axis=0)}
            columns |= {"mean": samples.mean(axis=0), "std": samples.std(axis=0)}
            columns |= {"ess": chain.ess.min(), "rhat": chain.rhat.max()}
            done.append(
                {key: value.tolist() for key, value in columns.items()}
                | {"seconds": time.perf_counter() - started}
            )
            write_json(unfinished, {"format_version": FORMAT_VERSION, "settings": identity, "galaxies": done})
            update(len(done))
        result = Calibration(identity, done)
        write_json(finished, result.to_dict())
        remove(unfinished, along_with=finished)
    return result


def _reopen(path: Path, identity: dict[str, Any], galaxies: int) -> list[dict[str, Any]]:
    if not path.exists():
        raise InputError(f"{path.parent} holds no calibration to resume; run the command without --resume")
    text = read_text(path)
    try:
        content = json.loads(text)
        saved = Calibration(content["settings"], content["galaxies"])
        is_newer = content["format_version"] > FORMAT_VERSION
        if not is_newer:
            saved.to_dict()
    except (ValueError, KeyError, TypeError, IndexError, RecursionError):
        raise InputError(
            f"{path} is truncated or damaged; pass --force in place of --resume to restart"
        ) from None
    if is_newer:
        raise InputError(f"{path} is of a newer format than this gbflow reads; upgrade gbflow")
    for field, had, now in differences(saved.settings, identity):
        raise InputError(f"the saved calibration and this one disagree on {field}: {had} against {now}")
    if len(saved.galaxies) > galaxies:
        raise InputError(f"{path} already has {len(saved.galaxies)} galaxies, more than {galaxies}")
    return saved.galaxies
