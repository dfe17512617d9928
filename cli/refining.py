"""Refine an emulator around a chain, for `gbflow refine` and `gbflow infer --refine`."""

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
    from gbflow.simulator.runtime.errors import check_count
    from gbflow.training.refinement import BINARY_POINTS, set_path

    if binary_points is None:
        binary_points = BINARY_POINTS if chain.metadata["likelihood"]["resolved_term"] == "flow" else 0
        binary_points //= _COSTLY_POINT if chain.problem.population.is_costly else 1
    size = check_count(binary_points, "binary_points", 0)
    refined = training.refine(
        emulator, chain.flat, out, problem=chain.problem, binary_points=size, progress=True, **settings
    )
    cards.write_data_card(set_path(out))
    cards.write_model_card(out)
    return refined
