"""The modules that sentence-transformers puts after a transformer.

A model's folder lists them in modules.json: usually a pooling over the tokens, and perhaps dense
layers and a normalisation. pympo opens the transformer, and that library opens these.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from safetensors import SafetensorError
from torch import Tensor, nn

from pympo.errors import InputError, PympoError
from pympo.hf.text_models import base_model

_MODULES = ("Pooling", "Dense", "LayerNorm", "Normalize", "Dropout")
"""The classes that a folder may name. No other is imported."""
_VECTOR, _TOKENS = "sentence_embedding", "token_embeddings"
_DAMAGE = OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError


@dataclass(frozen=True)
class TextSettings:
    """What `SentenceTransformer.encode` does to a text before the model sees it."""

    max_length: int | None = None
    lower_case: bool = False
    prompt: str = ""


class Head(nn.Module):
    """All that follows the transformer. `width` is the model's `truncate_dim`.

    Its weights are buffers, so healing and compression leave them as they are.
    """

    def __init__(self, stages: Sequence[nn.Module], width: int | None) -> None:
        super().__init__()
        self.stages, self.width = nn.Sequential(*stages), width
        for module in self.stages.modules():
            for name, parameter in list(module.named_parameters(recurse=False)):
                delattr(module, name)
                module.register_buffer(name, parameter.detach(), persistent=False)

    def forward(self, hidden: Tensor, attention_mask: Tensor) -> dict[str, Tensor]:
        """From token vectors (B, T, D) and their mask (B, T) to the library's named features."""
        hidden = hidden.to(torch.promote_types(hidden.dtype, torch.float32))
        weights = {name: weight.to(hidden) for name, weight in self.stages.named_buffers()}
        features = {_TOKENS: hidden, "attention_mask": attention_mask}
        return torch.func.functional_call(self.stages, weights, (features,))


class SentenceVectors(nn.Module):
    """A network and its pooling, from a batch of tokens to vectors of length 1, shaped (B, E)."""

    main_input_name = "input_ids"

    def __init__(self, network: nn.Module, pooling: Head | None) -> None:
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
        elif _VECTOR in (exported := getattr(self.network, "exported_outputs", ())):
            vectors = self.network(**inputs)[_VECTOR]  # an ONNX graph, which pools for itself
        else:
            hidden = (self.network if exported else token_encoder(self.network))(**inputs)[0]
            vectors = self.pooling(hidden, mask)[_VECTOR][:, : self.pooling.width]
        return F.normalize(vectors, dim=-1)


def token_encoder(network: Any) -> Any:
    """The part of a transformers model that gives the token vectors: no head and no decoder."""
    trunk = base_model(network).base_model
    return trunk.get_encoder() if hasattr(trunk, "decoder") and hasattr(trunk, "encoder") else trunk


def live_transformer(network: Any) -> Any:
    """The transformers model inside a live SentenceTransformer, or None for any other module."""
    is_live = any(kind.__name__ == "SentenceTransformer" for kind in type(network).__mro__)
    return getattr(network[0], "auto_model", None) if is_live and len(network) > 1 else None


def refuse_static(model: nn.Module | Path) -> None:
    """A static embedder averages the rows of one table, which is no layer that pympo replaces."""
    name, kinds = "The model" if isinstance(model, nn.Module) else model, []
    if isinstance(model, nn.Module):
        kinds = [type(each).__name__ for each in model.children()]
    else:
        with suppress(*_DAMAGE):  # most models list no modules, and damage is reported later
            kinds = [*map(_kind, json.loads((model / "modules.json").read_bytes()))]
    if kinds[:1] == ["StaticEmbedding"]:
        raise InputError(
            f"{name} is a static embedder, which is one table without a transformer, and pympo "
            "does not take those. To shrink it, lower its dimensions or its precision with "
            "model2vec."
        )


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


def read_head(folder: Path | None) -> Head | None:
    """The modules after the transformer, or None if the folder's model ends with it.

    Raises:
        InputError: The model has a part that pympo does not run.
    """
    if folder is None or not (folder / "modules.json").is_file():
        return None
    with _reading(folder):
        first, *rest = json.loads((folder / "modules.json").read_bytes())
        if _kind(first) != "Transformer":
            raise ValueError(f"it starts with a {_kind(first)} module")
        text = _settings(folder / "sentence_bert_config.json").get("modality_config", {})
        output = text.get("text", {}).get("method_output_name", "last_hidden_state")
        if output != "last_hidden_state" and (rest or output != "logits"):
            raise ValueError(f"it takes the transformer's {output}")
        stages = [_stage(folder, entry) for entry in rest if _kind(entry) != "Dropout"]
        width = _settings(folder / "config_sentence_transformers.json").get("truncate_dim")
        return Head(stages, width) if stages else None


def read_pooling(folder: Path | None) -> Head | None:
    """The `read_head` of a sentence embedder, or None if the folder holds none."""
    if folder is None or (head := read_head(folder)) is None:
        return None
    poolings = [stage for stage in head.stages if type(stage).__name__ == "Pooling"]
    is_reranker = any(getattr(each, "module_output_name", "") == "scores" for each in head.stages)
    with _reading(folder):
        if read_settings(folder).prompt and not all(each.include_prompt for each in poolings):
            raise ValueError("its pooling leaves out the tokens of its default prompt")
    return head if poolings and not is_reranker else None


def use_lasting_names(folder: Path) -> None:
    """List the modules by names that every version reads. Its ONNX backend needs version 5."""
    if (listing := folder / "modules.json").is_file():
        entries = json.loads(listing.read_bytes())
        for entry in entries:
            if _kind(entry) in ("Transformer", *_MODULES):
                entry["type"] = f"sentence_transformers.models.{_kind(entry)}"
        listing.write_text(json.dumps(entries) + "\n", "ascii")


def _kind(entry: dict[str, Any]) -> str:
    """The name of a class of that library, or the full name of any other."""
    name = entry["type"]
    return name.rpartition(".")[2] if name.startswith("sentence_transformers.") else name


def _stage(folder: Path, entry: dict[str, Any]) -> nn.Module:
    if (kind := _kind(entry)) not in _MODULES:
        raise ValueError(f"it has a {kind} module")
    own = folder / entry["path"]
    if kind in ("Dense", "LayerNorm") and not (own / "model.safetensors").is_file():
        raise ValueError(f"{own.name} has no model.safetensors, and pympo reads no pickles")
    activation = _settings(own / "config.json").get("activation_function", "torch.nn.Tanh")
    if not activation.startswith("torch.nn."):  # the library would put a tanh in its place
        raise ValueError(f"its {kind} module has the activation {activation}")
    try:
        from sentence_transformers.sentence_transformer import modules
    except ImportError as error:
        raise PympoError(
            f'{folder} needs sentence-transformers, from the extra hf: pip install ".[hf]"'
        ) from error
    with torch.random.fork_rng(devices=[]):  # its layers draw initial weights
        return getattr(modules, kind).load(str(folder), entry["path"], local_files_only=True)


def _settings(file: Path) -> dict[str, Any]:
    return dict(json.loads(file.read_bytes())) if file.is_file() else {}


@contextmanager
def _reading(folder: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (*_DAMAGE, SafetensorError) as error:
        cause = error if type(error) is ValueError else f"a module's file is damaged ({error})"
        raise InputError(
            f"pympo cannot run the modules of {folder}: {str(cause).rstrip('.')}. In Python, pass "
            "the live SentenceTransformer, which runs them itself."
        ) from error
