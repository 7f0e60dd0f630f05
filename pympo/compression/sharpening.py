"""Giving a head of low rank back the confidence that truncation took.

Least squares shrinks each logit towards its mean. A softmax feels that most where a token is
likely, and there the part that was dropped would have raised its logit further. So each row is
stretched, by a factor that grows with the variance which its logit lost.
"""

from functools import cached_property

import torch
from torch import Tensor

_STRETCHES = torch.linspace(0, 0.6, 9).tolist()
_AT_ONCE = 256  # states


class Sharpener:
    """For the bands of a head (V, width), from some of its inputs, `states` (n, width)."""

    def __init__(self, head: Tensor, bias: Tensor | None, states: Tensor) -> None:
        self._head, self._states = head, states
        self._bias = head.new_zeros(len(head)) if bias is None else bias.detach().to(head)

    @cached_property
    def _log_norms(self) -> Tensor:
        logits = (torch.addmm(self._bias, x, self._head.T) for x in self._states.split(_AT_ONCE))
        return torch.cat([each.logsumexp(1) for each in logits])

    def sharpened(self, rows: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """A new `left` for the band left · right, whichever diverges least from the original."""
        head, bias = self._head[rows], self._bias[rows]
        factor, down = left.to(head.dtype).to(head.device), right.to(head.dtype).to(head.device)
        codes = self._states @ down.T
        masses, pulls = [], torch.zeros_like(factor)  # Σᵥ p for each state, and Σₜ p · code
        for x, z, log_norm in self._chunks(self._states, codes, self._log_norms):
            p = torch.addmm(bias, x, head.T).sub_(log_norm[:, None]).exp_()
            masses.append(p.sum(1))
            pulls.addmm_(p.T, z)
        mass = torch.cat(masses)

        lost = head - factor @ down
        variances = (lost @ self._states.T.cov(correction=0) * lost).sum(1)
        centre = torch.nn.functional.normalize(mass @ codes, dim=0)
        spread = factor - factor.mean(0)
        spread -= (spread @ centre).outer(centre)  # the logit of a typical state stays
        stretch = spread * (variances / variances.mean().clamp(min=1))[:, None]

        stretches = head.new_tensor(_STRETCHES)
        losses = -stretches * (pulls * stretch).sum()
        for z, log_norm, own in self._chunks(codes, self._log_norms, mass):
            logits, change = torch.addmm(bias, z, factor.T).sub_(log_norm[:, None]), z @ stretch.T
            totals = torch.stack([logits.add(change, alpha=a).logsumexp(1) for a in _STRETCHES])
            losses += totals.logaddexp((1 - own).clamp(min=1e-9).log()).sum(1)
        best = _STRETCHES[int(losses.nan_to_num(torch.inf).argmin())]
        return left + best * stretch.to(left.device).to(left.dtype)

    @staticmethod
    def _chunks(*tensors: Tensor) -> "zip[tuple[Tensor, ...]]":
        return zip(*(tensor.split(_AT_ONCE) for tensor in tensors), strict=True)
