"""`pympo.compress`: a smaller copy of any model."""

from collections.abc import Iterable, Sequence
from copy import deepcopy
from typing import Any, Literal

import torch
from torch import nn

from pympo.compression.config import CompressionConfig
from pympo.compression.pipeline import require_possible, shrink
from pympo.errors import InputError
from pympo.files.models import Name
from pympo.nn.weights import Model
from pympo.system.progress import Progress, showing
from pympo.system.threads import using_threads
from pympo.tasks import open_task
from pympo.training.inputs import as_iterable, prepared


@torch.inference_mode(False)  # a budget needs gradients, and the result should be able to train
def compress(
    model: Model | Name,
    chi: int | None = None,
    tol: float | None = None,
    budget: float | None = None,
    calibration: Iterable[Any] | None = None,
    targets: str | Sequence[str] | None = None,
    *,
    method: Literal["als", "svd"] = "als",
    logits: bool | None = None,
    inplace: bool = False,
    progress: Progress = None,
) -> Model:
    """A copy of `model` with compact weights, and a `compression_report` attribute.

    Args:
        model: Any module, or anything that `pympo.load` opens.
        chi: The largest bond of every linear layer.
        tol: The relative error of TT-SVD that sets each layer's bonds.
        budget: Instead of those, the most parameters of the whole model, or a fraction of them.
            Each weight, embeddings too, becomes an MPO, low rank or dense, whichever harms the
            loss least.
        calibration: Batches of typical inputs: tensors, tuples of arguments or dicts of keywords.
            With them the layers' outputs are fitted, and without them the weights; but for a
            budget, a Hugging Face language model samples its own text.
        targets: Globs for the layers' names or their last parts.
        method: "svd" stops after TT-SVD, and uses no data.
        logits: Whether the output is logits. By default, only if it is named so.
        inplace: Change `model` itself. An error or an interruption leaves it as it was.
        progress: False hides it; by default it shows on a terminal and in a notebook. A function
            wraps each long loop, called like `tqdm(iterable, description)`.

    >>> import pympo, torch
    >>> model = torch.nn.Sequential(torch.nn.Linear(64, 256), torch.nn.Linear(256, 64))
    >>> small = pympo.compress(model, budget=0.5, calibration=[torch.randn(512, 64)])
    >>> sum(p.numel() for p in small.parameters()) <= 33_088 / 2
    True
    """
    goal = CompressionConfig(chi, tol, budget, targets, method)
    if method == "svd" and calibration is not None:
        raise InputError('TT-SVD uses no calibration data; leave it out, or use method="als".')
    with showing(progress), using_threads():
        network: Any = model if isinstance(model, nn.Module) else open_task(model).network
        require_possible(network, goal)
        batches = None
        if calibration is not None:
            batches = [prepared(batch, network) for batch in as_iterable(calibration)]
        elif budget is not None and method == "als":
            opened = open_task(network)
            if opened.is_folder:  # a PicoGPT has only its weights fitted
                batches = opened.calibration_batches(None)
        if network is model and not inplace:
            network = deepcopy(network)
        return shrink(network, goal, batches, logits)
