import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from gbflow.cli import main
from gbflow.simulator import InputError, Problem, Simulator, threshold

GRID = {"f_min": 1e-3, "f_max": 3e-3, "bin_width": 1e-4}


def synthesise(path, loudness, slope, copies, seed):
    """A stand-in for a population-synthesis code: `copies` galaxies' worth of binaries."""
    rng = np.random.default_rng(seed)
    frequency = rng.uniform(1e-3, 3e-3, rng.poisson(3e4 * copies))
    frequency = frequency[rng.random(len(frequency)) < (frequency / 1e-3) ** -slope]
    columns = {"f_gw": frequency, "amplitude": loudness * 4e-24 * rng.lognormal(0, 0.9, len(frequency))}
    np.savez(path, **columns, **({"weight": np.full(len(frequency), 1 / copies)} if copies != 1 else {}))
    return columns


def listing(folder, points, copies):
    for seed, point in enumerate(points):
        synthesise(folder / f"run {seed}.npz", *point, copies, seed)
    rows = "".join(
        f"run {seed}.npz;{a};{b}\n".replace(".", ",").replace(",npz", ".npz")
        for seed, (a, b) in enumerate(points)
    )
    (folder / "grid.csv").write_text(f"My runs\n\nFile;loudness;slope\n{rows}", "utf-16")
    return {"catalogues": str(folder / "grid.csv")}


@pytest.mark.slow
def test_a_held_out_catalogue_s_parameters_are_recovered_through_an_emulator(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    truth = {"loudness": 1.1, "slope": 2.0}
    points = [
        p
        for p in itertools.product((0.9, 1.0, 1.1, 1.2, 1.3), (1.5, 1.75, 2.0, 2.25, 2.5))
        if p != (1.1, 2.0)
    ]
    Path("c.yaml").write_text(
        json.dumps({"problem": {"population": listing(Path(), points, 8), "grid": GRID}})
    )
    synthesise("held_out.npz", **truth, copies=1, seed=99)
    for line in (
        "simulate --config c.yaml --points 4000 --out set.h5",
        "train fit --data.path set.h5 --model.hidden [32,32,32]",
        f"threshold held_out.npz --problem.grid {json.dumps(GRID).replace(' ', '')} --out seen",
        "infer --spectrum seen/foreground.csv --resolved seen/resolved.csv --emulator emulator.h5 --out run",
    ):
        assert main(line.split()) == 0, line
    for name, row in json.loads(Path("run/summary.json").read_text())["parameters"].items():
        print(f"{name}: {row['mean']:.3f} ± {row['std']:.3f}, truth {truth[name]}")
        assert abs(row["mean"] - truth[name]) < 4 * row["std"]
        assert row["std"] < 0.6 * np.ptp(points, axis=0)[list(truth).index(name)] / np.sqrt(12)  # the prior's
    for card in ("set.md", "emulator.md"):
        assert "may be up to 1.06 times the stated ones" in Path(card).read_text(encoding="utf-8")

    synthesise("run 0.npz", 1.1 * points[0][0], points[0][1], 8, 0)  # only the strains change
    assert main(["info", "emulator.h5"]) == 0 and main(["validate", "emulator.h5"]) == 2


@pytest.mark.filterwarnings("ignore:.*remark holds no numbers")
@pytest.mark.parametrize("method", ["binaries", "aggregate"])
def test_galaxies_are_poisson_resamplings_of_the_interpolated_rows(method, tmp_path):
    tables = [synthesise(tmp_path / f"{i}.npz", loudness, 4, 0.5, i) for i, loudness in enumerate((1, 2))]
    (tmp_path / "grid.csv").write_text("weight,x,file,remark\n1,1,1.npz,good\n0.25,0,0.npz,\n")
    problem = Problem({"catalogues": tmp_path / "grid.csv"}, grid=GRID | {"bin_width": 4e-4})
    ours, rng = Simulator(problem, method=method).sample({"x": 0.3}, 400, seed=0), np.random.default_rng(1)

    frequency, amplitude = (
        np.concatenate([table[name] for table in tables]) for name in ("f_gw", "amplitude")
    )
    rates = np.repeat([0.7 * 2 * 0.25, 0.3 * 2], [len(table["f_gw"]) for table in tables])
    times = [rng.poisson(rates) for _ in range(400)]
    plain = [
        threshold(frequency.repeat(k), np.sqrt(16 / 5) * amplitude.repeat(k), problem=problem) for k in times
    ]
    for name in ("n_resolved", "foreground"):
        assert (
            stats.ks_2samp(
                getattr(ours, name), np.array([getattr(s, name) for s in plain]), method="asymp"
            ).pvalue.min()
            > 1e-5
        )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,x\n0.npz,1\n1.npz,2\n", "a column file"),
        ("file,x\n0.npz,1\n", "at least two"),
        ("file,x\n0.npz,1\n1.npz,high\n", "line 3: x is 'high'"),
        ("file,x\n0.npz,1\n1.npz,1\n", "line 3: .* the same parameters"),
        ("file,x,y\n0.npz,1,5\n1.npz,2,5\n", "y is the same in every row"),
        ("file,x\n0.npz,1\nlost.npz,2\n", r"cannot read .*lost\.npz"),
        ("file,x,y\n0.npz,1,1\n1.npz,2,2\n", "on a line"),
        ("file,x,y\n0.npz,0,0\n1.npz,1,0.1\n1.npz,0.1,1\n", "no catalogues surround"),
    ],
)
def test_a_list_that_cannot_serve_is_refused(text, message, tmp_path):
    for i in range(2):
        synthesise(tmp_path / f"{i}.npz", 1, 2, 0.01, i)
    (tmp_path / "grid.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        problem = Problem({"catalogues": tmp_path / "grid.csv"}, grid=GRID)
        Simulator(problem).sample(problem.from_quantiles(np.full(len(problem.priors), 0.9)))
