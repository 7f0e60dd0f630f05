"""`Reference`: PicoGPT.jl and PicoMPO.jl, called with Python's objects."""

import os
from collections.abc import Sequence
from functools import cached_property
from math import prod
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from pympo.errors import InputError, option
from pympo.julia.checkout import open_checkout
from pympo.julia.models import Model, Tokens, exported, in_float64, pull_back, to_julia, token_ids
from pympo.julia.transport import start_julia
from pympo.picogpt.files.native import StoredModel
from pympo.picogpt.model import PicoGPT
from pympo.picogpt.sampling import require_sampling_settings
from pympo.system.progress import Progress, showing
from pympo.tensor.cores import require_real_and_finite
from pympo.tensor.decompose import Decomposition
from pympo.tensor.layout import Chi, choose_layout
from pympo.tensor.mpo import MPO
from pympo.tensor.truncation import require_tolerance

EXPORTED_STEP = 7
"""The training step written into a checkpoint for Julia: not 0, so that a misplaced field shows."""


class Reference:
    """A running Julia, with PicoGPT.jl from `checkout` and pympo's own PicoMPO.jl.

    Its methods take a `PicoGPT`, which is left as it is, or a path or name that `load` takes. Julia
    works in float64 and results are float64 on the CPU, so compare them with `model.double()`'s.

    Args:
        checkout: A folder of either generation of PicoGPT.jl; or "upstream" or "upstream-0.1", a
            pinned commit that is cloned into the cache once. Its code is run, so name only one that
            you trust. With None, `weight_shapes`, `tt_svd`, `decompose` and `to_matrix` work.
        transport: "auto", "juliacall" or "subprocess".
        timeout: The seconds allowed for Julia's start, and for each call.
        progress: Whether to show progress, or a tqdm-like callable.

    Attributes:
        checkout: The `folder` and `generation` of PicoGPT.jl, or None.
        generation: "0.1", "0.2", or None without a checkout.
        julia_version: Such as "1.12.5".
        transport: The one that started, "juliacall" or "subprocess".
        fallback: Why "auto" did not take juliacall, or None.

    >>> import torch, pympo
    >>> W = torch.eye(16)
    >>> with pympo.Reference(None) as julia:
    ...     [tuple(core.shape) for core in julia.tt_svd(W, (4, 4), (4, 4), chi=2)]
    ...     julia.weight_shapes("shakespeare-chi16")["blocks[1].W1"]
    [(1, 4, 4, 1), (1, 4, 4, 1)]
    (512, 128)
    """

    def __init__(
        self,
        checkout: str | os.PathLike[str] | None = None,
        *,
        transport: str = "auto",
        timeout: float = 900,
        progress: Progress = None,
    ) -> None:
        with showing(progress):
            self.checkout = None if checkout is None else open_checkout(checkout)
            self._julia = start_julia(transport, timeout)
        self.generation = self.checkout.generation if self.checkout else None
        self.julia_version, self.transport = self._julia.version, self._julia.transport
        self.fallback = self._julia.fallback

    def forward(self, model: Model, tokens: Tokens) -> Tensor:
        """PicoGPT.jl's logits: (B, T, V) for ids (B, T), and (T, V) for ids (T,) or a text."""
        model = in_float64(model)
        ids = token_ids(model, tokens)
        logits = self.run("forward", model, to_julia(model, ids))
        return _tensor(logits.T).reshape(*ids.shape, -1)

    def loss(self, model: Model, tokens: Tokens, targets: Tokens | None = None) -> float:
        """The mean of −log p(target). Without `targets`, each token predicts the next.

        Generation 0.1 reports −log(p + 1e-10), though it differentiates −log p.
        """
        model = in_float64(model)
        return self.run("loss", model, *_batch(model, tokens, targets))

    def gradients(
        self, model: Model, tokens: Tokens, targets: Tokens | None = None
    ) -> dict[str, Tensor]:
        """The gradient of `loss`, with the names and shapes of `model.named_parameters()`.

        PicoGPT.jl differentiates dense weights; torch carries that to the cores by the chain rule.
        """
        model = in_float64(model)
        dense = self.weight_gradients(model, tokens, targets)
        return pull_back(model, str(self.generation), dense)

    def weight_gradients(
        self, model: Model, tokens: Tokens, targets: Tokens | None = None
    ) -> dict[str, Tensor]:
        """The gradient of `loss` as PicoGPT.jl gives it, with the names of `weight_shapes`."""
        model = in_float64(model)
        gradients = self.run("gradients", model, *_batch(model, tokens, targets))
        return {name: _tensor(gradient) for name, gradient in gradients}

    def weight_shapes(self, model: Model) -> dict[str, tuple[int, ...]]:
        """Julia's name and shape for each dense weight, such as "E": (D, V).

        Without a checkout they are PicoMPO.jl's, which follows generation 0.2.
        """
        model = in_float64(model)
        if self.checkout:
            shapes = self.run("weight_shapes", model)
        else:
            with exported(StoredModel(model)) as path:
                shapes = self.call("stored_shapes", str(path))
        return {name: tuple(shape.tolist()) for name, shape in shapes}

    def generate(
        self,
        model: Model,
        prompt: str,
        tokens: int,
        *,
        temperature: float = 1.0,
        top_k: int = 0,
        seed: int | None = None,
    ) -> str:
        """`pympo.generate`, by PicoGPT.jl. Only generation 0.1 has `top_k`.

        The seed is for Julia's generator, so the two languages agree only at temperature 0.
        """
        model = in_float64(model)
        require_sampling_settings(len(model.alphabet.encode(prompt)), tokens, temperature, top_k)
        if top_k and self.generation == "0.2":
            raise InputError(f"PicoGPT.jl 0.2 has no {option('top_k')}; leave it out, or use 0.1.")
        seeds = [] if seed is None else [seed % 2**63]
        return self.run("reference_text", model, prompt, tokens, float(temperature), top_k, *seeds)

    def tt_svd(
        self,
        W: Tensor,
        out_modes: Sequence[int],
        in_modes: Sequence[int],
        chi: Chi | None = None,
        tol: float | None = None,
    ) -> list[Tensor]:
        """`pympo.tt_svd`, by PicoMPO.jl: PicoGPT.jl has no TT-SVD.

        Singular vectors have arbitrary signs, so compare the matrices that the cores contract to.
        """
        return self.decompose(W, out_modes, in_modes, chi, tol).cores

    def decompose(
        self,
        W: Tensor,
        out_modes: Sequence[int],
        in_modes: Sequence[int],
        chi: Chi | None = None,
        tol: float | None = None,
    ) -> Decomposition:
        """`pympo.decompose`, by PicoMPO.jl."""
        W = torch.as_tensor(W)
        if W.ndim != 2:
            raise InputError(f"The weight has shape {tuple(W.shape)}; give an (out, in) matrix.")
        require_real_and_finite("The weight", W)
        require_tolerance(tol)
        layout = choose_layout(W.shape[0], W.shape[1], out_modes, in_modes)
        modes = layout.out_modes, layout.in_modes
        chi = prod(modes[0] + modes[1]) if chi is None else chi
        layout.clamp(chi)  # only to check it: Julia finds its own bonds
        caps = np.array(chi, np.int64)
        cores, spectra, bound = self.call("decomposition", W, *modes, caps, float(tol or 0))
        return Decomposition(list(map(_tensor, cores)), list(map(_tensor, spectra)), bound)

    def to_matrix(
        self, cores: Sequence[Tensor] | MPO, shape: Sequence[int] | None = None
    ) -> Tensor:
        """`pympo.to_matrix`, by PicoMPO.jl, whose MPOs are real."""
        mpo = MPO(cores, shape)
        for core in mpo.cores:
            require_real_and_finite("A core", core)
        return _tensor(self.call("to_matrix", *mpo.shape, *mpo.cores))

    def call(self, function: str, *arguments: Any) -> Any:
        """Internal: a function of julia/bridge/functions.jl. Tensors arrive as Float64 arrays."""
        plain = (
            a.detach().cpu().double().numpy() if isinstance(a, Tensor) else a for a in arguments
        )
        return self._julia.call(function, *plain)

    def run(self, function: str, model: PicoGPT, *arguments: Any, file_format: str = "mpo") -> Any:
        """Internal: `call` with the checkout and an export of the model as the first arguments."""
        with exported(StoredModel(model, step=EXPORTED_STEP), file_format) as path:
            return self.call(function, self._loaded, str(path), *arguments)

    def close(self) -> None:
        """End Julia, as leaving a `with` block does."""
        self._julia.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        checkout = f"PicoGPT.jl {self.generation}" if self.checkout else "no checkout"
        return f"<Reference: {checkout}, Julia {self.julia_version} through {self.transport}>"

    @cached_property
    def _loaded(self) -> str:
        """Loaded on first use, so that PicoMPO.jl serves even beside a broken checkout."""
        if self.checkout is None:
            raise InputError(
                'This needs PicoGPT.jl; give Reference its folder, or "upstream" to clone it.'
            )
        return self.call("use_reference", str(self.checkout.folder))


def _batch(model: PicoGPT, tokens: Tokens, targets: Tokens | None) -> list[np.ndarray]:
    inputs = token_ids(model, tokens)
    if targets is not None:
        following = token_ids(model, targets)
    elif inputs.shape[-1] > 1:
        inputs, following = inputs[..., :-1], inputs[..., 1:]
    else:
        raise InputError("One token has no next one to predict; give more, or give targets.")
    if following.shape != inputs.shape:
        raise InputError(
            f"The tokens have shape {tuple(inputs.shape)} and the targets "
            f"{tuple(following.shape)}; give one target for each token."
        )
    return [to_julia(model, inputs), to_julia(model, following)]


def _tensor(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array))
