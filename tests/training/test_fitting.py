import os
import subprocess
import sys

import numpy as np
import pytest
import torch

from gbflow.emulator import Emulator
from gbflow.emulator.model import weights_of
from gbflow.simulator import InputError, write_training_set
from gbflow.training import train, validate
from gbflow.training.module import FlowModule

TINY = {
    "model": {"hidden": [8], "bins_per_band": 3},
    "data": {"batch_size": 600},
    "trainer": {"max_epochs": 3},
}


def test_training_learns_the_simulator(either_backend):
    emulator = either_backend
    history, summary = emulator.metadata["history"], validate(emulator, points=8, realisations=500).summary()
    assert history[-1]["validation_loss"] < history[0]["validation_loss"]
    assert summary["total_count_offset"]["median"] < 0.25
    assert summary["bin_zero_fraction_difference"]["median"] < 0.05


def test_a_run_leaves_a_checkpoint_and_logs(emulator_file):
    folder = emulator_file.parent / "emulator_training"
    assert (folder / "last.ckpt").is_file()
    assert "validation_loss" in (folder / "logs/version_0/metrics.csv").read_text()
    assert "max_epochs: 8" in (folder / "logs/version_0/config.yaml").read_text()


def test_an_interrupted_run_resumes_to_the_same_weights(training_set, tmp_path, monkeypatch):
    whole, out = train(training_set, tmp_path / "whole.h5", TINY), tmp_path / "broken.h5"
    step = FlowModule.training_step

    def interrupted(self, *arguments):
        if self.global_step == 15:
            raise KeyboardInterrupt
        return step(self, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(FlowModule, "training_step", interrupted)
        train(training_set, out, TINY)
    assert not out.exists()
    with pytest.raises(InputError, match="--resume"):
        train(training_set, out, TINY)
    with pytest.raises(InputError, match=r"disagree on model\.hidden"):
        train(training_set, out, TINY | {"model": {"hidden": [9]}}, resume=True)
    write_training_set(tmp_path / "other.h5", whole.problem, points=6000, seed=2)
    with pytest.raises(InputError, match=r"disagree on data\.seed"):
        train(tmp_path / "other.h5", out, TINY, resume=True)

    resumed = train(training_set, out, TINY, resume=True)
    assert [row["epoch"] for row in resumed.metadata["history"]] == [1, 2, 3]
    for name, weights in weights_of(whole._network).items():
        np.testing.assert_array_equal(weights_of(resumed._network)[name], weights)


@pytest.mark.slow
def test_two_processes_train_one_emulator(training_set, tmp_path):
    options = "--trainer.devices 2 --trainer.strategy ddp --trainer.max_epochs 8 --model.hidden [32,32]"
    command = [
        sys.executable,
        "-m",
        "gbflow.cli",
        "train",
        "fit",
        "--data.path",
        training_set,
        *options.split(),
    ]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    result = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, timeout=240, env=environment
    )
    assert result.returncode == 0 and result.stdout.count("wrote") == 1, result.stderr
    trained = Emulator.load(tmp_path / "emulator.h5")
    assert trained.metadata["training"]["processes"] == 2
    assert trained.metadata["training"]["steps"] == 8 * -(-5820 // 64)
    assert validate(trained, points=8, realisations=500).summary()["total_count_offset"]["median"] < 0.25


@pytest.mark.slow
def test_a_set_of_some_bins_per_point_trains_an_emulator_of_all(small_problem, tmp_path):
    write_training_set(tmp_path / "set.h5", small_problem, points=16_000, bins_per_point=3)
    config = {"model": {"hidden": [32, 32], "bins_per_band": 4}, "data": {"batch_size": 170}}
    summary = validate(
        train(tmp_path / "set.h5", tmp_path / "e.h5", config), points=8, realisations=500
    ).summary()
    assert summary["total_count_offset"]["median"] < 0.25 and summary["bin_count_offset"]["median"] < 0.25


def test_a_checkpoint_cannot_run_code(training_set, tmp_path):
    class Touches:
        def __reduce__(self):
            return open, (str(tmp_path / "touched"), "w")

    torch.save({"state_dict": Touches()}, tmp_path / "odd.ckpt")
    with pytest.raises(InputError, match="more than tensors"):
        train(training_set, tmp_path / "e.h5", TINY | {"ckpt_path": str(tmp_path / "odd.ckpt")})
    assert not (tmp_path / "touched").exists()
