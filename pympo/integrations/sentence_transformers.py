"""The sentence vectors of a sentence-transformers model, computed without that library.

Its folder lists a pipeline in modules.json: the transformer, a pooling over the tokens, and perhaps
dense layers and a normalisation. Each has its settings in a subfolder. No class is imported by the
name that a file gives.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.integrations.text_models import base_model

_MODES = {  # with their older keys, in the order in which those join their vectors
    "cls": "pooling_mode_cls_token",
    "max": "pooling_mode_max_tokens",
    "mean": "pooling_mode_mean_tokens",
    "mean_sqrt_len_tokens": "pooling_mode_mean_sqrt_len_tokens",
    "weightedmean": "pooling_mode_weightedmean_tokens",
    "lasttoken": "pooling_mode_lasttoken",
}
_ACTIVATIONS = {
    kind.__name__: kind for kind in (nn.Identity, nn.Tanh, nn.ReLU, nn.GELU, nn.SiLU, nn.Sigmoid)
}
_VECTOR = "sentence_embedding"


@dataclass(frozen=True)
class TextSettings:
    """What `SentenceTransformer.encode` does to a text before the model sees it."""

    max_length: int | None = None
    lower_case: bool = False
    prompt: str = ""


class Pooling(nn.Module):
    """From token vectors (B, T, D) and their mask (B, T) to sentence vectors (B, E).

    It has no parameters, so healing and compression leave it as it is.
    """

    def __init__(
        self, modes: Sequence[str], stages: Sequence[nn.Module] = (), width: int | None = None
    ) -> None:
        super().__init__()
        self.modes, self.stages, self.width = tuple(modes), nn.Sequential(*stages), width

    def forward(self, hidden: Tensor, attention_mask: Tensor) -> Tensor:
        hidden = hidden.to(torch.promote_types(hidden.dtype, torch.float32))
        mask = attention_mask[..., None].to(hidden.dtype)
        pooled = torch.cat([_pool(mode, hidden, mask) for mode in self.modes], dim=-1)
        return self.stages(pooled)[:, : self.width]


class SentenceVectors(nn.Module):
    """A network and its pooling, from a batch of tokens to vectors of length 1, shaped (B, E)."""

    main_input_name = "input_ids"

    def __init__(self, network: nn.Module, pooling: Pooling | None) -> None:
        """`pooling` is None for a live SentenceTransformer, which has its own."""
        super().__init__()
        self.network, self.pooling, self.training = network, pooling, network.training

    def forward(self, input_ids: Any, attention_mask: Tensor | None = None, **more: Any) -> Tensor:
        if isinstance(input_ids, Mapping):  # the features, as a SentenceTransformer takes them
            return self.forward(**input_ids)
        mask = torch.ones_like(input_ids) if attention_mask is None else attention_mask
        inputs = {"input_ids": input_ids, "attention_mask": mask, **more}
        if self.pooling is None:
            vectors = self.network(inputs)[_VECTOR][:, : self.network.truncate_dim].float()
        else:
            vectors = self.pooling(token_encoder(self.network)(**inputs)[0], mask)
        return F.normalize(vectors, dim=-1)


def token_encoder(network: Any) -> Any:
    """The part of a transformers model that gives the token vectors: no head and no decoder."""
    trunk = base_model(network).base_model
    return trunk.get_encoder() if hasattr(trunk, "decoder") and hasattr(trunk, "encoder") else trunk


def live_transformer(network: Any) -> Any:
    """The transformers model inside a live SentenceTransformer, or None for any other module."""
    is_live = any(kind.__name__ == "SentenceTransformer" for kind in type(network).__mro__)
    return getattr(network[0], "auto_model", None) if is_live and len(network) > 1 else None


def live_settings(network: Any) -> TextSettings:
    prompt = network.prompts.get(network.default_prompt_name) or ""
    return TextSettings(network.max_seq_length, getattr(network[0], "do_lower_case", False), prompt)


def read_settings(folder: Path) -> TextSettings:
    with _reading(folder):
        text = _settings(folder / "sentence_bert_config.json")
        model = _settings(folder / "config_sentence_transformers.json")
        prompt = (model.get("prompts") or {}).get(model.get("default_prompt_name")) or ""
        max_length = int(text.get("max_seq_length") or 0) or None
        return TextSettings(max_length, bool(text.get("do_lower_case")), str(prompt))


def read_pooling(folder: Path | None) -> Pooling | None:
    """All that follows the transformer, or None if the folder holds no sentence embedder.

    Raises:
        InputError: The pipeline has a part that cannot be reproduced here.
    """
    if folder is None or not (folder / "modules.json").is_file():
        return None
    with _reading(folder):
        modules = [
            (str(entry.get("type", entry["path"])).replace("_", ".").split(".")[-1], entry["path"])
            for entry in json.loads((folder / "modules.json").read_bytes())
        ]
        if "Pooling" not in dict(modules):
            return None
        (first, path), *rest = modules[modules[0][0] == "Transformer" :]
        if first != "Pooling":
            raise ValueError(f"it has a {first} module before its pooling")
        config = json.loads((folder / path / "config.json").read_bytes())
        if read_settings(folder).prompt and not config.get("include_prompt", True):
            raise ValueError("its pooling leaves out the tokens of its default prompt")
        stages = [_stage(kind, folder / path) for kind, path in rest if kind != "Dropout"]
        width = _settings(folder / "config_sentence_transformers.json").get("truncate_dim")
        return Pooling(_modes(config), stages, width)


def _modes(config: dict[str, Any]) -> list[str]:
    modes = config.get("pooling_mode") or [mode for mode, key in _MODES.items() if config.get(key)]
    modes = [modes] if isinstance(modes, str) else list(modes or ["mean"])
    for mode in modes:
        if mode not in _MODES:
            raise ValueError(f"it pools by {mode!r}")
    return modes


def _pool(mode: str, hidden: Tensor, mask: Tensor) -> Tensor:
    """(B, T, D) and (B, T, 1) to (B, D). Each mode but max is a weighted mean of the tokens."""
    if mode == "max":
        return hidden.masked_fill(mask == 0, -torch.inf).amax(1)
    place, count = mask.cumsum(1) * mask, mask.sum(1, keepdim=True)  # places count from 1
    if mode in ("cls", "lasttoken"):
        weights = (place == (1 if mode == "cls" else count)).to(mask.dtype)
    else:
        weights = place if mode == "weightedmean" else mask
    total = weights.sum(1).clamp(min=1)
    return (hidden * weights).sum(1) / (total.sqrt() if mode == "mean_sqrt_len_tokens" else total)


def _stage(kind: str, folder: Path) -> nn.Module:
    if kind not in ("Dense", "Normalize"):
        raise ValueError(f"it has a {kind} module")
    config = _settings(folder / "config.json")
    if {config.get(f"module_{end}_name") or _VECTOR for end in ("input", "output")} != {_VECTOR}:
        raise ValueError(f"its {kind} module does not act on the sentence vector")
    return _Dense(folder, config) if kind == "Dense" else _Normalize()


class _Normalize(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return F.normalize(x, dim=-1)


class _Dense(nn.Module):
    weight: Tensor
    bias: Tensor | None

    def __init__(self, folder: Path, config: dict[str, Any]) -> None:
        super().__init__()
        activation = config.get("activation_function", "torch.nn.Tanh")
        kind = _ACTIVATIONS.get(activation.split(".")[-1])
        if kind is None or not activation.startswith("torch."):
            raise ValueError(f"its Dense module has the activation {activation}")
        if config.get("use_residual"):
            raise ValueError("its Dense module has a residual connection")
        if not (folder / "model.safetensors").is_file():
            raise ValueError(f"{folder.name} has no model.safetensors, and pympo reads no pickles")
        self.activation, tensors = kind(), load_file(folder / "model.safetensors")
        self.register_buffer("weight", tensors["linear.weight"].clone(), persistent=False)
        bias = tensors.get("linear.bias")
        self.register_buffer("bias", None if bias is None else bias.clone(), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        bias = None if self.bias is None else self.bias.to(x)
        return self.activation(F.linear(x, self.weight.to(x), bias))


def _settings(file: Path) -> dict[str, Any]:
    return dict(json.loads(file.read_bytes())) if file.is_file() else {}


@contextmanager
def _reading(folder: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError, SafetensorError) as error:
        cause = error if type(error) is ValueError else f"a module's file is damaged ({error})"
        raise InputError(
            f"pympo cannot reproduce the sentence vectors of {folder}: {cause}. In Python, pass "
            "the live SentenceTransformer, which computes them itself."
        ) from error
