"""Refine an emulator around a chain, for `gbflow refine` and `gbflow infer --refine`."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

_COSTLY_POINT = 5
"""In points of the toy: one whose tables take milliseconds."""


def refine_around(
    chain: Any, emulator: str, out: Path, binary_points: float | None = None, **settings: Any
) -> Any:
    """Write it with its cards. `settings` are those of `gbflow.training.refine`."""
    from gbflow import training
    from gbflow.reports import cards
    from gbflow.simulator.files.outputs import card_paths, single_writer, together
    from gbflow.simulator.runtime.errors import check_count
    from gbflow.training.refinement import BINARY_POINTS, set_path

    if binary_points is None:
        binary_points = BINARY_POINTS if chain.metadata["likelihood"]["resolved_term"] == "flow" else 0
        binary_points //= _COSTLY_POINT if chain.problem.population.is_costly else 1
    size = check_count(binary_points, "binary_points", 0)
    with single_writer(out), together([out, *card_paths(out)]):
        refined = training.refine(
            emulator, chain.flat, out, problem=chain.problem, binary_points=size, progress=True, **settings
        )
        cards.write_data_card(set_path(out))
        cards.write_model_card(out)
    return refined


def infer_and_refine(
    run: Callable[..., Any],
    likelihood: Any,
    emulator: str,
    out: Path,
    resume: bool,
    force: bool,
    **settings: Any,
) -> Any:
    """The chain that `run` gives or, if the emulator's error shifts it, that of a refined emulator."""
    from gbflow.emulator import Emulator
    from gbflow.inference import Chain, Likelihood
    from gbflow.inference.diagnostics.emulator_check import shifted_parameters
    from gbflow.inference.mcmc.chain import CHAIN_FILE, CHECKPOINT_FILE
    from gbflow.simulator.files.outputs import refuse_existing, remove, withdraw
    from gbflow.training.refinement import check_outputs

    first = [out / "unrefined" / name for name in ("summary.json", CHAIN_FILE)]
    refined = out / "refined.h5"
    refuse_existing(first, force or resume)
    check_outputs(refined, force or resume, likelihood.resolved_term == "flow")
    if not resume:  # an earlier run's must not be resumed as this one's
        for path in (*first, refined):
            remove(path)
    is_halfway = resume and first[-1].exists()
    chain = Chain.load(first[-1]) if is_halfway else run(likelihood, resume=resume)
    if not shifted_parameters(chain.metadata.get("emulator_check", {})):
        return chain
    if not is_halfway:
        first[0].parent.mkdir(exist_ok=True)
        for path in first:
            withdraw(out / path.name).replace(path)
        (out / CHECKPOINT_FILE).unlink(missing_ok=True)
    if is_halfway and refined.exists():
        model = Emulator.load(refined)
    else:
        model = refine_around(chain, emulator, refined, force=force, **settings)
    described = likelihood.problem.to_dict()["parameters"]
    unlearned = {name: described[name] for name in described if name not in model.problem.parameters}
    narrowed = replace(likelihood.observation, problem=model.problem.with_parameters(unlearned))
    likelihood = Likelihood(narrowed, likelihood.name, **likelihood._options | {"emulator": model})
    return run(likelihood, resume=resume and _has_run_of(likelihood, out))


def _has_run_of(likelihood: Any, out: Path) -> bool:
    """Whether the folder holds a chain of this likelihood, and not only an earlier run's."""
    from gbflow.inference.mcmc.chain import CHAIN_FILE, CHECKPOINT_FILE
    from gbflow.simulator.files.storage import read_header

    saved = next(filter(Path.exists, (out / CHECKPOINT_FILE, out / CHAIN_FILE)), None)
    return bool(
        saved and read_header(saved).metadata["likelihood"]["emulator"] == likelihood.describe()["emulator"]
    )
