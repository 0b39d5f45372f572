"""The energy score, which trains the networks and judges them (Gneiting and Raftery 2007)."""

import torch
from torch import Tensor


def energy_score(draws: Tensor, truth: Tensor) -> Tensor:
    """Σ‖x_j − y‖ / m − Σ‖x_j − x_k‖ / (2m(m − 1)) for each field (Bülte et al. 2026, eq. 6).

    `draws` is (field, m, dimension) and `truth` is (field, dimension).

    >>> energy_score(torch.tensor([[[0.0], [2.0]]]), torch.tensor([[3.0]]))
    tensor([1.])
    """
    m = draws.shape[1]
    error = torch.linalg.vector_norm(draws - truth[:, None], dim=-1).mean(dim=1)
    spread = torch.cdist(draws, draws, compute_mode="donot_use_mm_for_euclid_dist")
    return error - spread.sum(dim=(1, 2)) / (2 * m * (m - 1))
