"""The self-contained HTML report."""

from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from gbflow.emulator.model import Emulator
from gbflow.inference.diagnostics.approximation_checks import LARGEST_SHIFT
from gbflow.inference.diagnostics.posterior_predictive import LEAST_P
from gbflow.inference.mcmc.chain import MAX_RHAT, MIN_ESS, Chain, compare
from gbflow.inference.observation import Observation
from gbflow.simulator.io.outputs import PathLike, atomic, refuse_existing, write_text
from gbflow.simulator.runtime.errors import InputError

from . import check_figures, emulator_figures, galaxy_figures, posterior_figures, style, tables
from .cards import render

if TYPE_CHECKING:  # a comparison should not wait for Lightning
    from gbflow.training.validation import Validation

OPTIONAL_FIGURES = "positions.png", "foreground.png", "seasons.png"


def write_report(
    path: PathLike,
    runs: Mapping[str, Chain],
    *,
    emulator: Emulator | None = None,
    validation: "Validation | None" = None,
    timings: Mapping[str, float] | None = None,
    remark: str = "",
    force: bool = False,
) -> None:
    """Write one self-contained HTML page to `path`, which overlays the runs.

    Args:
        runs: Finished chains by name. The first is the baseline.
        emulator, validation: These add the loss curves and the verdict.
        timings: Seconds by stage.
        remark: A paragraph to open the page.
        force: Overwrite what is there.
    """
    refuse_existing([Path(path)], force)
    _write(Path(path), runs, emulator, validation, timings, remark)


def _figures_for(data: Observation) -> dict[str, Callable[[posterior_figures.Runs], Figure]]:
    return posterior_figures.FIGURES | check_figures.FIGURES | galaxy_figures.figures_for(data)


def run_files(observation: Observation) -> list[str]:
    """What `write_run` writes."""
    return ["report.html", *(f"{name}.png" for name in _figures_for(observation))]


def write_run(folder: Path, chain: Chain) -> None:
    """One run's report, with each figure as a file too."""
    for name, picture in _write(folder / "report.html", {chain.label: chain}, None, None, None, "").items():
        with atomic(folder / f"{name}.png") as scratch:
            scratch.write_bytes(picture)


def _write(
    path: Path,
    runs: Mapping[str, Chain],
    emulator: Emulator | None,
    validation: "Validation | None",
    timings: Mapping[str, float] | None,
    remark: str,
) -> dict[str, bytes]:
    """Returns the pictures."""
    comparison = compare(runs)
    for name, chain in runs.items():
        if chain.predicted is None:
            raise InputError(f"the run {name} is unfinished; continue it with `gbflow infer --resume`")
    first = next(iter(runs.values()))
    figures = {name: draw(runs) for name, draw in _figures_for(first.observation).items()}
    if validation is not None:
        figures["validation"] = emulator_figures.emulator_against_simulator(validation)
    if emulator is not None and emulator.metadata.get("history"):
        figures["loss"] = emulator_figures.loss_curves(emulator.metadata["history"])

    pictures = {name: style.png(figure) for name, figure in figures.items()}
    page = render(
        "report.html",
        problem=first.problem,
        remark=remark,
        crowding=first._crowding,
        data_used=first.observation.describe(),
        cut=first.observation.cut,
        runs=comparison["runs"],
        checks=tables.check_table(comparison["runs"]),
        least_p=LEAST_P,
        n_resolved=int(first.observation.n_resolved.sum()),
        warnings=comparison["warnings"],
        parameters=tables.parameter_table(first.problem),
        posterior=tables.posterior_table(comparison["runs"], first.problem),
        shifts=tables.shift_table(comparison) if len(runs) > 1 else None,
        convergence=tables.convergence_table(comparison["runs"]),
        emulator_shifts=tables.emulator_shift_table(comparison["runs"]),
        has_errors=first.observation.has_errors,
        integration_shifts=tables.integration_table(comparison["runs"]),
        outliers=tables.outlier_table(first),
        outlier_share=first.metadata.get("outlier_share"),
        n_uncounted=first.metadata.get("n_uncounted", 0),
        largest_shift=LARGEST_SHIFT,
        validation=validation,
        validation_summary=validation and tables.validation_table(validation),
        timings=timings
        and tables.TextTable(["stage", "seconds"], [[k, f"{s:.1f}"] for k, s in timings.items()]),
        figures={name: style.data_url(picture) for name, picture in pictures.items()},
        max_rhat=MAX_RHAT,
        min_ess=MIN_ESS,
        version=version("gbflow"),
    )
    write_text(path, page)
    return pictures
