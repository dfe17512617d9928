import torch

from gbflow.training.soap import Soap


def test_soap_solves_an_ill_conditioned_stack_of_regressions_better_than_adam():
    torch.manual_seed(0)
    x = torch.randn(2, 200, 6) * torch.logspace(0, -2, 6) @ torch.linalg.qr(torch.randn(6, 6)).Q
    y = x @ torch.randn(2, 6, 3)

    def final_loss(make):
        weight = torch.zeros(2, 3, 6, requires_grad=True)
        optimiser = make(weight)
        for step in range(300):
            optimiser.param_groups[0]["lr"] = 0.1 * (1 - step / 300)
            optimiser.zero_grad()
            (loss := (x @ weight.mT - y).square().mean()).backward()
            optimiser.step()
        return loss.item()

    assert final_loss(lambda w: Soap([w], [], 0.1)) < 0.1 * final_loss(lambda w: torch.optim.Adam([w]))
