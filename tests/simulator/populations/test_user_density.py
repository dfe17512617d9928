"""What a user's density may hide from the hyperparameters at which it was first validated."""

from typing import ClassVar

import numpy as np
import pytest

from gbflow.inference import Likelihood, observe
from gbflow.simulator import InputError, Problem, Simulator, Sources, Space
from gbflow.simulator.detectors.constellation import CARTWHEEL
from gbflow.simulator.physics.observables import observables
from gbflow.simulator.runtime.arrays import flatten

GRID = {"f_min": 1e-3, "f_max": 5e-3, "bin_width": 5e-4}
FDOT = {"frequency": (1e-3, 5e-3), "chirp_mass": (0.2, 1.2)}
PAIR = {"frequency": (1e-3, 5e-3), "mass_1": (0.2, 1.2), "mass_2": (0.2, 1.2)}


def shell(params, distance):
    return distance**2 * np.exp(-distance / 2)


def population(density, parameters=None, bounds=FDOT, name="Own", **options):
    factors = {
        "sources": Sources(density, parameters, **bounds, **options),
        "space": Space(shell, distance=(0.1, 40)),
        "parameters": {"n_binaries": 2e3},
    }
    return type(name, (), factors)


def tilted(params, frequency, chirp_mass):
    """With no tilt it is separable, and its logarithm is quadratic."""
    lean = params["tilt"] * np.sin(frequency / 1e-3)
    return np.exp(-0.5 * ((chirp_mass - 0.6 - lean) / 0.1) ** 2)


def lopsided(params, frequency, mass_1, mass_2):
    return np.exp(-((mass_1 - 0.6 - params["tilt"]) ** 2 + (mass_2 - 0.6) ** 2) / 0.05) + 0 * frequency


def rates(problem):
    table = problem.population.power_table(problem.grid)
    (shares,), (weights,) = table.evaluate(flatten(problem.complete()))
    return np.bincount(table.bins, weights * shares.sum(axis=1)[table.which])


@pytest.mark.parametrize(("density", "bounds"), [(tilted, FDOT), (lopsided, PAIR)])
def test_a_fixed_parameter_that_is_changed_later_gives_what_it_would_have_from_the_start(density, bounds):
    def problem(tilt):
        return Problem(population(density, {"tilt": tilt}, bounds), grid=GRID)

    from_start = problem(0.2)
    wanted = Simulator(from_start, method="aggregate").sample(n=20, seed=0).foreground
    later = Simulator(problem(0.0), method="aggregate")
    later.sample()
    np.testing.assert_allclose(later.sample({"tilt": 0.2}, 20, seed=0).foreground, wanted, rtol=1e-3)

    seen = observe(problem=from_start, seed=0)
    tilts = {"tilt": [0.19, 0.2, 0.21]}
    wanted = np.diff(Likelihood(seen, "exact")(tilts))
    seen = type(seen)(problem(0.0), seen.psd, seen.sigma_dex, seen.resolved)
    np.testing.assert_allclose(np.diff(Likelihood(seen, "exact")(tilts)), wanted, atol=0.02)


def test_refused_hyperparameters_leave_the_population_as_it_was():
    def falling(params, frequency, chirp_mass):
        return params["top"] - chirp_mass + 0 * frequency

    simulator = Simulator(Problem(population(falling, {"top": 2.0}), grid=GRID), method="aggregate")
    before = simulator.sample(seed=0).foreground
    with pytest.raises(InputError, match="not negative"):
        simulator.sample({"top": 1.0})
    np.testing.assert_array_equal(simulator.sample(seed=0).foreground, before)


def test_a_step_in_frequency_is_named():
    def cut(params, frequency, chirp_mass):
        return frequency ** (-11 / 3) * (frequency < 6.3e-3) + 0 * chirp_mass

    with pytest.warns(UserWarning, match=r"changes abruptly near 0\.006[23]\d* Hz"):
        Problem(population(cut, bounds=FDOT | {"frequency": (1e-4, 2e-2)}))


def test_a_bump_narrower_than_a_bin_is_counted():
    def bump(params, frequency, chirp_mass):
        return 1 + 3 * np.exp(-0.5 * ((frequency - 1.2e-3) / 1e-4) ** 2) + 0 * chirp_mass

    frequency = np.linspace(1e-3, 5e-3, 80_001)
    middles = bump({}, (frequency[1:] + frequency[:-1]) / 2, 0)
    wanted = middles.reshape(2, -1).sum(axis=1) / middles.sum()
    ours = rates(Problem(population(bump), grid=GRID | {"bin_width": 2e-3}))
    np.testing.assert_allclose(ours, wanted, rtol=3e-3)


def test_a_binary_just_inside_an_edge_of_the_masses_is_not_ruled_out():
    def capped(params, frequency, chirp_mass):
        return (chirp_mass < 0.8) * np.ones_like(frequency)

    problem = Problem(population(capped), grid=GRID)
    masses = np.linspace(0.79, 0.7999, 40)
    binaries = observables(
        {"frequency": np.full(40, 3e-3), "chirp_mass": masses, "distance": np.full(40, 4.0)}, CARTWHEEL
    )
    assert np.ptp(problem.population.log_densities(binaries)(flatten(problem.complete()))) < 2.1


def test_two_classes_of_one_name_keep_their_own_code(tmp_path):
    def problem(tilt):
        return Problem({"sources": population(tilted, {"tilt": tilt}), "space": "toy"}, grid=GRID)

    first = problem(0.0)
    before = Simulator(first, method="aggregate").sample(seed=0).foreground
    problem(0.2)
    np.testing.assert_array_equal(Simulator(first, method="aggregate").sample(seed=0).foreground, before)

    for name in "ab":
        (tmp_path / f"{name}.py").write_text(
            "from gbflow.simulator import Problem\n"
            "class Own:\n    sources = Problem().population.sources\n    space = Problem().population.space\n"
        )
    with pytest.raises(InputError, match="classes of one name"):
        Problem({"sources": f"{tmp_path}/a.py:Own", "space": f"{tmp_path}/b.py:Own"})


@pytest.mark.parametrize(
    "bounds", [{"frequency": (0.1, 10)}, {"chirp_mass": (4e29, 2e30)}], ids=["mHz", "kg"]
)
def test_bounds_in_another_unit_draw_a_warning(bounds):
    with pytest.warns(UserWarning, match="is it in"):
        Sources(tilted, **FDOT | bounds)


def test_sources_that_miss_the_grid_draw_a_warning():
    problem = Problem(population(tilted, {"tilt": 0.0}), grid={"f_min": 6e-3, "f_max": 7e-3})
    with pytest.warns(UserWarning, match="outside"):
        Simulator(problem, method="aggregate").sample()


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (
            lambda p, n, rng: {"f": np.full(n, 2e-3), "chirp_mass": np.ones(n)},
            "columns frequency, chirp_mass",
        ),
        (lambda p, n, rng: {"frequency": np.full(3, 2e-3), "chirp_mass": np.ones(n)}, "must give n"),
        (lambda p, n, rng: {"frequency": np.full(n, 2.0), "chirp_mass": np.ones(n)}, "outside its bounds"),
    ],
)
def test_a_factor_s_own_draw_is_checked(draw, message):
    with pytest.raises(InputError, match=message):
        Simulator(Problem(population(tilted, {"tilt": 0.0}, draw=draw))).sample()


def test_a_class_with_one_factor_is_told_which_it_lacks():
    class Half:
        sources = Sources(tilted, {"tilt": 0.0}, **FDOT)
        parameters: ClassVar = {"n_binaries": 100}

    with pytest.raises(InputError, match="Half has no space"):
        Simulator(Problem(Half), method="aggregate")


def test_a_catalogue_of_sources_is_told_where_its_units_go(tmp_path):
    (path := tmp_path / "cosmic.csv").write_text("mass_1,mass_2,porb\n0.5,0.4,0.01\n")
    with pytest.raises(InputError, match=r"as in \{catalogue: .*cosmic.csv, units"):
        Problem({"sources": str(path), "space": "toy"})
