"""Training on machines unlike this one, with stand-ins for their environments."""

import pytest
import torch
from lightning.pytorch.accelerators import MPSAccelerator

from gbflow.simulator import InputError
from gbflow.training import train
from gbflow.training.fitting import TrainingCLI
from gbflow.training.module import FlowModule

TINY = {"model": {"hidden": [8]}, "data": {"batch_size": 3000}}
TWO_PROCESSES = TINY | {"trainer": {"devices": 2, "strategy": "ddp"}}


class Reached(Exception):
    pass


@pytest.fixture
def trainer_of(training_set, tmp_path, monkeypatch):
    def stop(cli, **_):
        raise Reached(cli.trainer)

    def build(config):
        monkeypatch.setattr(TrainingCLI, "fit", stop)
        with pytest.raises(Reached) as caught:
            train(training_set, tmp_path / "e.h5", config)
        return caught.value.args[0]

    return build


def in_slurm(monkeypatch, tasks):
    job = {
        "NTASKS": tasks,
        "NTASKS_PER_NODE": tasks,
        "JOB_NAME": "train",
        "PROCID": 0,
        "LOCALID": 0,
        "NODEID": 0,
        "JOB_ID": 7,
    }
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))


def test_in_a_slurm_job_of_one_task_lightning_starts_the_other_processes(trainer_of, monkeypatch):
    in_slurm(monkeypatch, 1)
    trainer = trainer_of(TWO_PROCESSES)
    assert trainer.world_size == 2 and not trainer.strategy.cluster_environment.creates_processes_externally


def test_slurm_s_tasks_must_match_the_devices(trainer_of, monkeypatch):
    in_slurm(monkeypatch, 3)
    with pytest.raises(InputError, match=r"SLURM_NTASKS is 3|ntasks-per-node=3"):
        trainer_of(TWO_PROCESSES)


@pytest.mark.skipif(torch.cuda.is_available(), reason="a CUDA device would be chosen")
def test_apple_s_mps_is_never_chosen(trainer_of, monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    assert trainer_of(TINY | {"trainer": {"accelerator": "auto"}}).strategy.root_device.type == "cpu"
    for name in ("mps", "gpu"):
        with pytest.raises(InputError, match="Apple's MPS"):
            trainer_of(TINY | {"trainer": {"accelerator": name}})


@pytest.mark.parametrize(("setting", "expected"), [("", 1), ("2", 2)])
def test_training_takes_one_thread_unless_told(training_set, tmp_path, monkeypatch, setting, expected):
    seen = []
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    monkeypatch.setattr(FlowModule, "on_train_start", lambda _: seen.append(torch.get_num_threads()))
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        train(training_set, tmp_path / "e.h5", TINY | {"trainer": {"max_epochs": 1}})
        assert seen == [expected] and torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)
