"""The largest eigenvalue of every agent's operator at once."""

from collections.abc import Callable

import torch
from torch import Tensor

MARGIN = 1.01  # Lanczos approaches the eigenvalue from below


def largest_eigenvalues(apply: Callable[[Tensor], Tensor], like: Tensor, steps: int = 30) -> Tensor:
    """An estimate of the spectral norm of each symmetric map; `apply` maps rows of `like`."""
    start = torch.randn(like.shape[1], generator=torch.Generator().manual_seed(0), dtype=like.dtype)
    v = (start / start.norm()).to(like).repeat(len(like), 1)
    steps = min(steps, like.shape[1])
    previous, beta = torch.zeros_like(v), like.new_zeros(len(like), 1)
    tridiagonal = like.new_zeros(len(like), steps + 1, steps)
    for k in range(steps):
        w = apply(v)
        size, alpha = w.norm(dim=1, keepdim=True), (w * v).sum(1, keepdim=True)
        w = w - alpha * v - beta * previous
        beta = w.norm(dim=1, keepdim=True)
        beta = torch.where(beta > 1e-6 * size, beta, 0)  # else the space is exhausted
        tridiagonal[:, k : k + 2, k] = torch.cat([alpha, beta], 1)
        previous, v = v, torch.where(beta > 0, w / beta, 0)
    return MARGIN * torch.linalg.eigvalsh(tridiagonal[:, :-1].nan_to_num()).abs().amax(1)
