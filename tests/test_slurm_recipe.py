import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from gbflow.simulator import TrainingSet

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_the_recipe_runs_on_loopback_with_a_stand_in_for_srun(tmp_path):
    (tmp_path / "srun").write_text('#!/bin/sh\nexec "$@" --host 127.0.0.1\n')
    (tmp_path / "srun").chmod(0o755)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    environment = os.environ | {
        "PATH": os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]]),
        "SCHEDULER_HOST": "127.0.0.1",
        "SCHEDULER_PORT": str(port),
    }
    options = "--device", "cpu", "--points", "5000", "--out", tmp_path / "set.h5"
    subprocess.run(
        ["bash", "examples/slurm.sbatch", *options], cwd=ROOT, env=environment, check=True, timeout=300
    )
    assert TrainingSet.load(tmp_path / "set.h5").parameters.shape == (5000, 8)
