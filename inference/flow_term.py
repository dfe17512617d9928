"""The emulator's likelihood of each bin's count and spectrum: ln ∫ q(N, S | Λ) L(d | S) dS.

This is the plain twin of `flow_kernel`, and the one that has a gradient.
"""

import math

import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from gbflow.emulator.law import BinLaw, ForegroundLaw, log_normal_density

NODES = 24
REACH = 5.0
"""The integral covers all that is within this many σ of the integrand's peak."""

UNIT_NODES, UNIT_WEIGHTS = special.roots_sh_legendre(NODES)
NEVER = 1e3


def log_bin_likelihood(law: BinLaw, count: Tensor, excess: Tensor, sigma_dex: Tensor) -> Tensor:
    """The term per point and bin. `excess` is ln(d / S_n), (points, bins); the others are (bins,)."""
    count, excess, sigma = count[:, None], excess[..., None], math.log(10) * sigma_dex[:, None]
    foreground = law.foreground(count)

    low, high = _window(foreground, excess, sigma)
    places, weights = (torch.from_numpy(a)[:, None, None, None] for a in (UNIT_NODES, UNIT_WEIGHTS))
    z = low + (high - low) * places
    residual = (softplus(foreground.from_base(z)) - excess) / sigma
    nodes = torch.log(weights) + log_normal_density(z) + log_normal_density(residual)
    continuous = logsigmoid(-foreground.zero_logit) + torch.log(high - low) + torch.logsumexp(nodes, dim=0)
    atom = logsigmoid(foreground.zero_logit) + log_normal_density(excess / sigma)
    components = law.log_count(count) + torch.logaddexp(continuous, atom)
    return torch.logsumexp(components, dim=-1) - torch.log(sigma_dex)


@torch.no_grad()  # the integral does not depend on its window
def _window(foreground: ForegroundLaw, excess: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
    """The part of the flow's base space that holds the integrand, whether flow or data is the narrower.

    The integrand is exp[-(z² + r²)/2], with r the data's residual. Any trial point bounds the least
    z² + r² from above, and so bounds both z and r wherever the integrand matters.
    """

    def base_of(total: Tensor) -> Tensor:
        """z at which ln(1 + S / S_n) equals `total`."""
        positive = total.clamp(min=1e-300)
        z = foreground.to_base(positive + torch.log(-torch.expm1(-positive))).clamp(-NEVER, NEVER)
        return torch.where(total > 0, z, -NEVER)

    at_flow = ((softplus(foreground.from_base(torch.zeros_like(foreground.location))) - excess) / sigma) ** 2
    bound = torch.minimum(at_flow, base_of(excess) ** 2 + (excess <= 0) * at_flow) + REACH**2
    z_reach = (bound - (excess.clamp(max=0) / sigma) ** 2).sqrt()
    low = torch.maximum(base_of(excess - sigma * bound.sqrt()), -z_reach)
    high = torch.minimum(base_of(excess + sigma * bound.sqrt()), z_reach)
    return low, torch.maximum(high, low + 1e-12)
