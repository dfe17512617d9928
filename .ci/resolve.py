"""Check that every documented installation resolves on users' machines, from published wheels.

An installation here proves little: another torch, Python or platform has other dependencies.
"""

import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

PYTHONS = "3.11", "3.12", "3.13", "3.14"
LINUX, MAC = "x86_64-manylinux_2_28", "aarch64-apple-darwin"
EXTRAS = {LINUX: ("", "dev", "cuda12", "cuda13", "slurm", "waveforms"), MAC: ("", "dev", "dask", "waveforms")}
TESTED_TORCH = "2.13.0"
PURE_PYTHON_SOURCES = "nflows", "eryn", "fastgb"
"""Published without a wheel, but they need no compiler."""


def fault(python: str, platform: str, extra: str) -> str:
    """Empty if all is well."""
    command = [sys.executable, "-m", "uv", "pip", "compile", "pyproject.toml", "-c", "constraints.txt"]
    command += ["--python-version", python, "--python-platform", platform, "--only-binary", ":all:"]
    command += [f"--no-binary={name}" for name in ("gbflow", *PURE_PYTHON_SOURCES)]
    command += ["--extra", extra] if extra else []
    environment = os.environ | {"UV_PYTHON_DOWNLOADS": "never", "MACOSX_DEPLOYMENT_TARGET": "14.0"}
    result = subprocess.run(
        command, cwd=Path(__file__).parents[1], env=environment, capture_output=True, text=True
    )
    if result.returncode:
        return result.stderr
    versions = dict(re.findall(r"(?m)^(\S+)==(\S+)", result.stdout))
    if extra != "cuda12" and versions["torch"] != TESTED_TORCH:
        return f"it falls back to torch {versions['torch']}"
    if extra.startswith("cuda"):
        # Beside two NVRTCs, CuPy for CUDA 12 loads that of CUDA 13.
        found = [version for name, version in versions.items() if name.startswith("nvidia-cuda-nvrtc")]
        if [version.split(".")[0] for version in found] != [extra.removeprefix("cuda")]:
            return f"it brings the NVRTC versions {found}"
    return ""


def main() -> int:
    cases = [(v, platform, e) for platform, extras in EXTRAS.items() for v, e in product(PYTHONS, extras)]
    with ThreadPoolExecutor(4) as pool:
        faults = {
            case: text for case, text in zip(cases, pool.map(lambda c: fault(*c), cases), strict=True) if text
        }
    for (python, platform, extra), text in faults.items():
        print(f"Python {python} on {platform}, extra {extra or 'none'}: {text}")
    print(f"{len(cases) - len(faults)} of {len(cases)} installations resolve")
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
