"""The self-contained HTML report."""

from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

from gbflow.emulator.model import Emulator
from gbflow.inference.chain import MAX_RHAT, MIN_ESS, Chain
from gbflow.inference.comparison import compare
from gbflow.simulator.errors import InputError
from gbflow.simulator.outputs import PathLike, refuse_existing, write_text

from . import emulator_figures, posterior_figures, style, tables
from .rendering import render

if TYPE_CHECKING:  # a comparison should not wait for Lightning
    from gbflow.training.validation import Validation


def write_report(
    path: PathLike,
    runs: Mapping[str, Chain],
    *,
    emulator: Emulator | None = None,
    validation: "Validation | None" = None,
    timings: Mapping[str, float] | None = None,
    force: bool = False,
) -> None:
    """Write one page that overlays the runs. The emulator adds its loss curves; timings are in seconds."""
    refuse_existing([Path(path)], force)
    comparison = compare(runs)
    for name, chain in runs.items():
        if chain.predicted is None:
            raise InputError(f"the run {name} is unfinished; continue it with `gbflow infer --resume`")
    figures = {name: draw(runs) for name, draw in posterior_figures.FIGURES.items()}
    if validation is not None:
        figures["validation"] = emulator_figures.emulator_against_simulator(validation)
    if emulator is not None and emulator.metadata.get("history"):
        figures["loss"] = emulator_figures.loss_curves(emulator.metadata["history"])

    first = next(iter(runs.values()))
    page = render(
        "report.html",
        problem=first.problem,
        n_resolved=int(first.observation.n_resolved.sum()),
        warnings=comparison["warnings"],
        parameters=tables.parameter_table(first.problem),
        posterior=tables.posterior_table(comparison["runs"]),
        shifts=tables.shift_table(comparison) if len(runs) > 1 else None,
        convergence=tables.convergence_table(comparison["runs"]),
        validation=validation,
        validation_summary=validation and tables.validation_table(validation),
        timings=timings and tables.Table(["stage", "seconds"], [[k, f"{s:.1f}"] for k, s in timings.items()]),
        figures={name: style.data_url(figure) for name, figure in figures.items()},
        max_rhat=MAX_RHAT,
        min_ess=MIN_ESS,
        version=version("gbflow"),
    )
    write_text(Path(path), page)
