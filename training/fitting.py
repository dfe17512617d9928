"""`gbflow train`: LightningCLI, from a training set to an emulator file.

Progress during training.

Where Lightning would choose a device or a launcher that cannot run this training, choose for it.
"""

import logging
import os
import pickle
import warnings
from argparse import ArgumentError
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from gbflow.emulator.model import Emulator, one_thread
from gbflow.simulator.io.outputs import PathLike, card_paths, refuse_existing, require_distinct, together
from gbflow.simulator.runtime.errors import InputError, check_count
from gbflow.simulator.runtime.jobs import progress_bar

from .data import GalaxyData
from .module import FlowModule


def accelerator(asked: Any) -> Any:
    """Lightning prefers Apple's MPS, which lacks `log_ndtr`, `eigh` and double precision."""
    name = asked.lower() if isinstance(asked, str) else type(asked).__name__
    if name in ("mps", "MPSAccelerator") or (name == "gpu" and not torch.cuda.is_available()):
        raise InputError(
            f"trainer.accelerator is {name}, but training needs a CUDA device or the CPU, as Apple's MPS "
            "lacks some of its functions; choose cpu"
        )
    if name in ("auto", "gpu"):
        return "cuda" if torch.cuda.is_available() else "cpu"
    return asked


def launcher(plugins: Any) -> dict[str, Any]:
    """Trainer arguments. In a SLURM job of one task, Lightning would wait for SLURM to start the others."""
    given = plugins if isinstance(plugins, list) else [plugins] if plugins else []
    is_chosen = TorchElasticEnvironment.detect() or any(hasattr(each, "world_size") for each in given)
    if os.environ.get("SLURM_NTASKS") != "1" or is_chosen:
        return {}
    return {"plugins": [*given, LightningEnvironment()]}


def require_all_processes(trainer: Trainer) -> None:
    wanted = trainer.num_devices * trainer.num_nodes
    environment = getattr(trainer.strategy, "cluster_environment", None)
    is_alone = os.environ.get("SLURM_NTASKS") == "1" and trainer.num_nodes > 1
    if is_alone or (isinstance(environment, SLURMEnvironment) and environment.world_size() != wanted):
        raise InputError(
            f"trainer.devices × trainer.num_nodes is {wanted}, but SLURM_NTASKS is "
            f"{os.environ['SLURM_NTASKS']}; ask SLURM for one task per device"
        )


@contextmanager
def single_precision() -> Iterator[None]:
    """So that a caller's default does not change the weights that a seed gives."""
    before = torch.get_default_dtype()
    try:
        torch.set_default_dtype(torch.float32)
        yield
    finally:
        torch.set_default_dtype(before)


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


_TRAINER_DEFAULTS = {
    "max_epochs": 6,
    "accelerator": "cpu",
    "devices": 1,
    # Only a guard. Clipping every step would discount the rare galaxies, and bias the mean count.
    "gradient_clip_val": 100.0,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
}


def checkpoint_path(out: Path) -> Path:
    return out.with_name(f"{out.stem}_training") / "last.ckpt"


class TrainingCLI(LightningCLI):
    """Lightning's command line, which here also owns the run's folder and writes the emulator."""

    written: Path | None = None

    def __init__(self, describe: Callable[[Path], object], *arguments: Any, **options: Any) -> None:
        self._describe = describe
        super().__init__(*arguments, **options)

    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        # Hiding `weights_only` keeps it True: a checkpoint is never unpickled freely.
        return {"fit": LightningCLI.subcommands()["fit"] | {"weights_only"}}

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--out", type=str, default="emulator.h5", help="The emulator file to write.")
        parser.add_argument("--force", action="store_true", help="Overwrite an earlier run's outputs.")
        parser.add_argument("--resume", action="store_true", help="Continue from the run's last checkpoint.")

    def _parse_ckpt_path(self) -> None:
        """Lightning would take settings, and with them class paths, from inside the checkpoint."""

    def _set_seed(self) -> None:
        if not isinstance(seed := self.config["fit"].seed_everything, bool):
            check_count(seed, "seed_everything", 0, 2**32 - 1)
        super()._set_seed()

    def before_instantiate_classes(self) -> None:
        settings = self.config["fit"]
        self._out = Path(settings.out)
        cards = card_paths(self._out)
        last = checkpoint_path(self._out)
        self._folder = last.parent
        if settings.resume and not settings.ckpt_path:
            settings.ckpt_path = str(last)
        if settings.ckpt_path:
            _check_checkpoint(Path(settings.ckpt_path))
        continues = bool(settings.ckpt_path) and Path(settings.ckpt_path).resolve() == last.resolve()
        if last.exists() and not (settings.force or continues or self._out.exists()):
            raise InputError(
                f"{last} holds an unfinished run; pass --resume to continue it, or --force to restart"
            )
        inputs = [Path(path) for path in (settings.data.path, settings.model.start_from) if path]
        require_distinct(inputs, [self._out, *cards, last])
        refuse_existing([self._out, *cards], settings.force, may_update=continues)
        refuse_existing([last], settings.force or continues)

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        settings = self.config["fit"].trainer
        callbacks = []
        if settings.enable_checkpointing is not False:
            callbacks.append(ModelCheckpoint(self._folder, "last", enable_version_counter=False))
        if settings.enable_progress_bar is not False:
            callbacks.append(StderrProgress())  # type: ignore[arg-type]
        if settings.logger in (None, True):
            kwargs["logger"] = CSVLogger(self._folder, name="logs")
        self.trainer_defaults = {"callbacks": callbacks}
        kwargs["use_distributed_sampler"] = False  # GalaxyData shares out the shards itself
        kwargs |= {
            "default_root_dir": settings.default_root_dir or self._folder,
            "enable_progress_bar": False,
        }
        built = self._get(self.config_init, "trainer", default={})
        kwargs |= {"accelerator": accelerator(built["accelerator"])} | launcher(built["plugins"])
        try:
            trainer = super().instantiate_trainer(**kwargs)
        except (ValueError, RuntimeError) as error:
            raise InputError(f"trainer: {error}") from None
        require_all_processes(trainer)
        return trainer

    def fit(self, **kwargs: Any) -> None:
        try:
            self.trainer.fit(**kwargs, weights_only=True)
        except SystemExit:
            # Lightning turns Ctrl-C and SIGTERM into exits, the second with status 0.
            raise KeyboardInterrupt from None
        except ValueError as error:
            if self.trainer.global_step or isinstance(error, InputError):
                raise
            raise InputError(f"trainer: {error}") from None  # a setting that Lightning checks only now
        if not self.trainer.global_step:
            raise InputError("no training step was taken; raise trainer.max_epochs or trainer.max_steps")
        if self.trainer.is_global_zero and not self.config["fit"].trainer.fast_dev_run:
            with together([self._out, *card_paths(self._out)]):
                self.model.emulator(self.config["fit"].seed_everything).save(self._out, force=True)
                self._describe(self._out)
            self.written = self._out


@one_thread()
@single_precision()
def run_cli(arguments: list[str] | dict[str, Any], describe: Callable[[Path], object] = str) -> Path | None:
    """Run LightningCLI and return the emulator's path, on the process that wrote one.

    `describe` may write the emulator's card, which then appears together with it.
    """
    parser = {"exit_on_error": False}
    try:
        with _quiet_lightning():
            return TrainingCLI(
                describe,
                FlowModule,
                GalaxyData,
                args=arguments,
                seed_everything_default=0,
                trainer_defaults=_TRAINER_DEFAULTS,
                save_config_kwargs={"overwrite": True},
                parser_kwargs=parser | {"prog": "gbflow train", "fit": dict(parser)},
                auto_configure_optimizers=False,
                load_from_checkpoint_support=False,
            ).written
    except (ArgumentError, MisconfigurationException) as error:
        raise InputError(str(error)) from None


def train(
    training_set: PathLike,
    out: PathLike,
    config: Mapping[str, Any] | None = None,
    *,
    force: bool = False,
    resume: bool = False,
) -> Emulator:
    """Train an emulator, write it and return it.

    Args:
        training_set, out: The set's file, and the emulator's.
        config: What the YAML of `gbflow train fit` would hold, such as `{"trainer": {"max_epochs": 4}}`.
        force: Overwrite what is there.
        resume: Continue from the run's last checkpoint.
    """
    settings: dict[str, Any] = _plain(config or {}) | {"out": str(out), "force": force, "resume": resume}
    settings["data"] = settings.get("data", {}) | {"path": str(training_set)}
    run_cli({"subcommand": "fit", "fit": settings})
    return Emulator.load(out)


def _plain(value: Any) -> Any:
    """NumPy's numbers and paths as a YAML file would hold them."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return str(value) if isinstance(value, Path) else value


def _check_checkpoint(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"there is no checkpoint to resume from at {path}")
    try:
        torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, ValueError, IndexError, KeyError):
        raise InputError(f"{path} is truncated or damaged, or holds more than tensors and numbers") from None


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Silence banners, and advice that does not apply to data held in memory."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PossibleUserWarning)
        for message in ("LightningCLI's args parameter", "Checkpoint directory", r".*isinstance\(treespec"):
            warnings.filterwarnings("ignore", message)
        warnings.filterwarnings("ignore", r"(?s).*(jsonargparse|instantiate_classes|skip_none)")
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
