"""Present gbflow's results as figures, tables, Markdown cards and a self-contained HTML report."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .page import write_report

__all__ = ["write_report"]


def __getattr__(name: str) -> Any:
    # The report needs PyTorch and Eryn, which `gbflow simulate` and `gbflow info` should not wait for.
    if name == "write_report":
        from .page import write_report

        return write_report
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
