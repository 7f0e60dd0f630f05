import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from pympo.training.cross_entropy import cross_entropy


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_a_large_vocabulary_gives_torchs_loss_and_gradient(dtype):
    logits = (5 * torch.randn(70, 9_000)).to(dtype).requires_grad_()
    targets = torch.randint(9_000, (70,))
    ours, theirs = cross_entropy(logits, targets), F.cross_entropy(logits.double(), targets)
    assert "InBlocks" in ours.grad_fn.name()
    assert ours.item() == pytest.approx(theirs.item(), rel=1e-6)
    assert_close(*(torch.autograd.grad(3 * loss, logits) for loss in (ours, theirs)))
