"""Progress during training."""

from contextlib import ExitStack
from typing import Any

from lightning.pytorch import Callback, Trainer

from gbflow.simulator.runtime.progress import progress_bar


class StderrProgress(Callback):
    """The same progress display as the other commands. Lightning's own writes to stdout."""

    def __init__(self) -> None:
        self._stack = ExitStack()

    def on_train_start(self, trainer: Trainer, _: Any) -> None:
        total = int(trainer.estimated_stepping_batches)
        self._update = self._stack.enter_context(progress_bar("training", total, trainer.is_global_zero))

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        loss = trainer.callback_metrics.get("validation_loss")
        self._update(trainer.global_step, "" if loss is None else f"validation loss {loss:.4f}")

    def on_train_end(self, *_: Any) -> None:
        self._stack.close()

    def on_exception(self, *arguments: Any) -> None:
        error = arguments[-1]
        self._stack.__exit__(type(error), error, error.__traceback__)
