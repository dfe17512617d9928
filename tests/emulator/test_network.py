import pytest
import torch

from gbflow.emulator.network import Architecture, Network, as_tensor
from gbflow.simulator import InputError


@pytest.mark.parametrize("backend", ["zuko", "nflows"])
@pytest.mark.parametrize(("band", "moved"), [(None, 8), (3, 3), (1, 1)])
def test_one_setting_shares_weights_over_bands(small_problem, band, moved, backend):
    network = Network(small_problem, Architecture(hidden=(8, 8, 8), bins_per_band=band, backend=backend))
    parameters = as_tensor(small_problem.complete({"mass_mean": [0.55, 0.6]}))
    before = network(parameters)
    with torch.no_grad():
        bias = network._last_layers[0].bias
        (bias if bias.ndim == 1 else bias[0]).add_(1)
    changed = (network(parameters) != before).flatten(2).any(-1).any(0)
    assert changed.tolist() == [True] * moved + [False] * (8 - moved)


@pytest.mark.parametrize("backend", ["zuko", "nflows"])
@pytest.mark.parametrize("band", [None, 3, 1])
def test_some_bins_get_the_coefficients_they_have_among_all(small_problem, band, backend):
    torch.manual_seed(0)
    problem = small_problem.with_parameters({"oms_noise": "free"})
    network = Network(problem, Architecture(hidden=(8, 8, 8), bins_per_band=band, backend=backend))
    parameters, bins = as_tensor(problem.from_quantiles(torch.rand(5, 3).numpy())), torch.randint(8, (5, 3))
    torch.testing.assert_close(network(parameters, bins), network(parameters)[torch.arange(5)[:, None], bins])


def test_nflows_refuses_layers_that_it_cannot_build(small_problem):
    with pytest.raises(InputError, match="hidden layers of one width"):
        Network(small_problem, Architecture(hidden=(8, 8), backend="nflows"))
