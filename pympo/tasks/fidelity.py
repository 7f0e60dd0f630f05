"""How closely one model's outputs follow another's, where there are no labels to score by."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.system.modes import without_dropout
from pympo.system.products import in_own_dtype, true_float32
from pympo.system.progress import track
from pympo.training.batches import Batch, call, to_device
from pympo.training.outputs import read_output


@torch.no_grad()
def predictions(model: nn.Module, batches: Sequence[Batch], logits: bool | None = None) -> Tensor:
    """On the CPU: the likeliest class (n,) if the output is logits, or else vectors (n, D)."""
    device, found = next(model.parameters()).device, []
    with without_dropout(model), true_float32(), in_own_dtype(device):
        for batch in track(batches, "Scoring"):
            batch = to_device(batch, device)
            (output, *_), are_logits = read_output(model, call(model, batch), batch, logits)
            if output.isnan().any():
                raise InputError("The model's output is not finite; check its weights and dtype.")
            output = output.argmax(-1) if are_logits else torch.atleast_2d(output).flatten(0, -2)
            found.append(output.cpu())
    if len({each.shape[1:] for each in found}) > 1:  # a number for each position, as for spans
        found = [each.reshape(-1, 1) for each in found]
    return torch.cat(found)


def similarity(found: Tensor, expected: Tensor) -> dict[str, float]:
    """Of classes, the `agreement`. Of vectors, the mean `cosine` and the `relative_error`."""
    if not found.is_floating_point():
        return {"agreement": float((found == expected).double().mean()), "tokens": len(found)}
    error = float((found - expected).norm() / expected.norm().clamp(min=1e-30))
    cosine = F.cosine_similarity(found, expected).mean()
    scores = {"cosine": float(cosine)} if found.shape[1] > 1 else {}
    return scores | {"relative_error": error, "tokens": len(found)}
