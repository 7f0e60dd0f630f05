"""Models with the inputs and outputs of Optimum's exports, as flat lists of tensors."""

import inspect
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest import mock

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.hf import text_models
from pympo.hf.huggingface import origin_of
from pympo.hf.sentence_transformers import (
    Head,
    live_transformer,
    read_head,
    token_encoder,
)
from pympo.nn.checks import copy_model
from pympo.picogpt.model import PicoGPT

Tensors = dict[str, Tensor]
Run = Callable[[Tensors], Tensors]

BATCH, PAST = "batch_size", "past_sequence_length"
_TOKENS, _TOTAL = {0: BATCH, 1: "sequence_length"}, f"{PAST} + sequence_length"
_COMPARED = 128  # the most positions of a text whose logits are kept, since each is a vocabulary


class Signature(nn.Module):
    """`forward` takes the tensors of `input_axes` in order, and returns those of `output_axes`."""

    input_axes: dict[str, dict[int, str]]
    """For each input, the names of the axes whose size is free."""
    output_axes: dict[str, dict[int, str]]

    def __init__(self, network: Any, vocab_size: int, positions: int | None) -> None:
        super().__init__()
        self.network, self.vocab_size, self.positions = network, vocab_size, positions

    def example_inputs(self) -> Tensors:
        """What the model is traced with. No free size is 0 or 1, which torch would fix."""
        raise NotImplementedError

    def expected(self, batch: Tensors) -> Tensors:
        """The model's own outputs on a padded batch of tokens, without those at the padding."""
        raise NotImplementedError

    def observed(self, run: Run, batch: Tensors) -> Tensors:
        """The same outputs as `expected`, from a function that runs the exported graph."""
        raise NotImplementedError

    def _example_tokens(self, length: int) -> Tensors:
        """Two rows, of which the second has padding."""
        ids = torch.arange(2 * length).view(2, length) % self.vocab_size
        mask = torch.ones_like(ids)
        mask[1, -1] = 0
        return {"input_ids": ids, "attention_mask": mask, "token_type_ids": torch.zeros_like(ids)}


class Encoder(Signature):
    """A model of transformers that reads its input at once: an encoder, with any head or none."""

    def __init__(self, network: Any, tokenizer: Any, head: Head | None = None) -> None:
        model = transformer_in(network)
        config = model.config.get_text_config()
        super().__init__(network, config.vocab_size, text_models.max_positions(model))
        self.head = head
        self.input_axes = dict.fromkeys(["input_ids", "attention_mask"], _TOKENS)
        has_types = getattr(config, "type_vocab_size", 0) > 1
        is_given = tokenizer is None or "token_type_ids" in tokenizer.model_input_names
        if has_types and is_given and _takes(network, "token_type_ids"):
            self.input_axes["token_type_ids"] = _TOKENS
        self.output_axes = {
            name: _TOKENS if self._is_per_token(name) else {0: BATCH}
            for name in self._outputs(disposable(network), self.example_inputs())
        }

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        named = dict(zip(self.input_axes, inputs, strict=True))
        return tuple(self._outputs(self.network, named).values())

    def example_inputs(self) -> Tensors:
        tokens = self._example_tokens(min(5, self.positions or 5))
        return {name: tokens[name] for name in self.input_axes}

    def expected(self, batch: Tensors) -> Tensors:
        return self.observed(partial(self._outputs, disposable(self.network)), batch)

    def observed(self, run: Run, batch: Tensors) -> Tensors:
        outputs = run({name: batch[name] for name in self.input_axes})
        kept = _compared(batch["attention_mask"])
        return {name: y[kept] if self._is_per_token(name) else y for name, y in outputs.items()}

    def _outputs(self, network: Any, inputs: Tensors) -> Tensors:
        with _padding_marked(network, inputs) as marked:
            result = network(**marked, return_dict=True)
        names = ("logits", "start_logits", "end_logits", "last_hidden_state")
        outputs = {name: result[name] for name in names if name in result}
        if not outputs:
            raise InputError("it gives neither logits nor a last hidden state")
        return outputs

    def _is_per_token(self, output: str) -> bool:
        return not text_models.is_text_classifier(self.network)


class Pipeline(Encoder):
    """A model of sentence-transformers: a network with its `head`, or a live one of that library.

    `last_hidden_state` is the transformer's, and `token_embeddings` what the modules make of it.
    """

    def _outputs(self, network: Any, inputs: Tensors) -> Tensors:
        if self.head is not None:
            hidden = token_encoder(network)(**inputs)[0]
            features, width = self.head(hidden, inputs["attention_mask"]), self.head.width
        else:
            first: Tensors = {}  # the later modules overwrite the transformer's features
            with network[0].register_forward_hook(lambda _, __, result: first.update(result)):
                features, width = network(dict(inputs)), network.truncate_dim
            hidden = first["token_embeddings"]
        tokens = features["token_embeddings"].clone()  # two outputs cannot be one value
        outputs = {"last_hidden_state": hidden, "token_embeddings": tokens}
        if "scores" in features:
            return outputs | {"logits": features["scores"]}
        if "sentence_embedding" in features:
            return outputs | {"sentence_embedding": features["sentence_embedding"][:, :width]}
        return outputs

    def _is_per_token(self, output: str) -> bool:
        return output in ("last_hidden_state", "token_embeddings")


class Decoder(Signature):
    """A causal model with a key-value cache, whose tensors are (batch, heads, length, width).

    The attention mask covers the past and the new tokens. The first step has a past of length 0.
    """

    def _declare(self, cache: Iterable[Tensor], has_positions: bool = True) -> None:
        """Name the inputs and outputs, given each block's keys and values for any input."""
        self._cache = {
            f"{index // 2}.{('key', 'value')[index % 2]}": (tensor.shape[1], tensor.shape[3])
            for index, tensor in enumerate(cache)
        }
        batch = {0: BATCH}
        self.input_axes = {"input_ids": _TOKENS, "attention_mask": batch | {1: _TOTAL}}
        if has_positions:
            self.input_axes["position_ids"] = _TOKENS
        self.input_axes |= {f"past_key_values.{n}": batch | {2: PAST} for n in self._cache}
        self.output_axes = {"logits": _TOKENS}
        self.output_axes |= {f"present.{n}": batch | {2: _TOTAL} for n in self._cache}

    def example_inputs(self) -> Tensors:
        return self._step(self._example_tokens(7), slice(3, 7), self._past(rows=2, length=3))

    def expected(self, batch: Tensors) -> Tensors:
        """Each text by itself, without padding and without a cache."""
        network, mask = disposable(self.network), batch["attention_mask"]
        rows = zip(batch["input_ids"], mask.bool(), _compared(mask), strict=True)
        logits = [self._logits(network, ids[None, own])[0, kept[own]] for ids, own, kept in rows]
        return {"logits": _centred(torch.cat(logits))}

    def observed(self, run: Run, batch: Tensors) -> Tensors:
        """A prompt, then one token, then the others, each step with the cache of those before."""
        (rows, length), kept = batch["input_ids"].shape, _compared(batch["attention_mask"])
        past, logits, middle = self._past(rows, length=0), [], 2 * length // 3
        for start, stop in ((0, middle), (middle, middle + 1), (middle + 1, length)):
            if start < stop:
                outputs = run(self._step(batch, slice(start, stop), past))
                past = {f"past_key_values.{n}": outputs[f"present.{n}"] for n in self._cache}
                logits.append(outputs["logits"][:, kept.any(0)[start:stop]])
        return {"logits": _centred(torch.cat(logits, 1)[kept[:, kept.any(0)]])}

    def _logits(self, network: Any, ids: Tensor) -> Tensor:
        raise NotImplementedError

    def _past(self, rows: int, length: int) -> Tensors:
        return {
            f"past_key_values.{name}": torch.zeros(rows, heads, length, width, dtype=torch.float32)
            for name, (heads, width) in self._cache.items()
        }

    def _step(self, batch: Tensors, new: slice, past: Tensors) -> Tensors:
        mask = batch["attention_mask"][:, : new.stop]
        positions = (mask.cumsum(1) - 1).clamp(min=0)[:, new]
        inputs = {"input_ids": batch["input_ids"][:, new], "attention_mask": mask}
        inputs |= {"position_ids": positions, **past}
        return {name: inputs[name].contiguous() for name in self.input_axes}


class CausalDecoder(Decoder):
    """A causal language model of transformers."""

    def __init__(self, network: Any) -> None:
        from transformers.cache_utils import Cache, DynamicLayer

        config = network.config.get_text_config()
        super().__init__(network, config.vocab_size, text_models.max_positions(network))
        token = torch.zeros(1, 1, dtype=torch.int64)
        result = disposable(network)(token, use_cache=True, return_dict=True)
        caches = (value for value in result.values() if isinstance(value, Cache))
        layers = getattr(next(caches, None), "layers", [])
        if not layers or not all(isinstance(layer, DynamicLayer) for layer in layers):
            raise InputError("its state is not a plain key-value cache")
        self._declare(_flat(layers), has_positions=_takes(network, "position_ids"))

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        from transformers import DynamicCache

        count = len(inputs) - len(self._cache)
        named, past = dict(zip(self.input_axes, inputs[:count], strict=False)), inputs[count:]
        cache = DynamicCache(zip(past[::2], past[1::2], strict=True))
        named["cache" if _takes(self.network, "cache") else "past_key_values"] = cache
        result = self.network(**named, use_cache=True, return_dict=True)
        return result.logits, *_flat(cache.layers)

    def _logits(self, network: Any, ids: Tensor) -> Tensor:
        mask = torch.ones_like(ids)
        return network(ids, attention_mask=mask, use_cache=False, return_dict=True).logits


class CharacterDecoder(Decoder):
    """`PicoGPT.forward`, with padding, positions and a cache."""

    def __init__(self, network: PicoGPT) -> None:
        config = network.config
        super().__init__(network, config.vocab_size, config.context)
        keys = torch.empty(0, config.heads, 0, config.width // config.heads)
        self._declare([keys] * 2 * config.layers)

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        (ids, mask, positions), past, model = inputs[:3], inputs[3:], self.network
        places = torch.arange(mask.shape[1])
        is_earlier = places <= places[mask.shape[1] - ids.shape[1] :, None]
        is_seen = is_earlier & mask.bool()[:, None, None]  # (B, 1, new T, all T)
        h, present = model.embedding(ids) + self._positional_code(positions), []
        for block, keys, values in zip(model.blocks, past[::2], past[1::2], strict=True):
            attention, x = block.attention, block.attention_norm(h)
            q, k, v = (
                project(x).unflatten(-1, (attention.heads, -1)).transpose(1, 2)
                for project in (attention.query, attention.key, attention.value)
            )
            present += [torch.cat([keys, k], 2), torch.cat([values, v], 2)]
            mixed = F.scaled_dot_product_attention(q, present[-2], present[-1], is_seen)
            h = h + attention.output(mixed.transpose(1, 2).flatten(2))
            h = h + block.mlp.down(block.mlp.up(block.mlp_norm(h)).relu())
        return model.head(model.final_norm(h)), *present

    def _positional_code(self, positions: Tensor) -> Tensor:
        """The rows of `positional_code`, computed in each run so that the file holds no table."""
        width = self.network.config.width
        evens = torch.arange(0, width, 2, dtype=torch.float64)
        angles = positions[..., None] * 10_000 ** (-evens / width)
        # Older versions of onnxruntime have a sine in float64, but no cosine.
        code = torch.stack([angles, angles + math.pi / 2], dim=-1).sin().flatten(2)
        return code[..., :width].float()

    def _logits(self, network: Any, ids: Tensor) -> Tensor:
        return network(ids)


def signature_of(network: Any, tokenizer: Any) -> Signature:
    if isinstance(network, PicoGPT):
        return CharacterDecoder(network)
    if live_transformer(network) is not None:
        _require_plain_modules(network)
        return Pipeline(network, tokenizer)
    head = read_head(origin_of(network))
    if head is not None and not has_own_head(network):
        _require_plain_modules(head)
        return Pipeline(network, tokenizer, head)
    if text_models.is_causal(network):
        return CausalDecoder(network)
    if not text_models.reads_text(network):
        raise InputError("it does not read text")
    if getattr(network.config, "is_encoder_decoder", False):
        raise InputError("it has both an encoder and a decoder")
    return Encoder(network, tokenizer)


def transformer_in(network: Any) -> Any:
    """The model of transformers, without a wrapper of PEFT or sentence-transformers."""
    return text_models.base_model(live_transformer(network) or network)


def has_own_head(network: Any) -> bool:
    """Such a model may have been fine-tuned from an embedder, whose modules no longer apply."""
    return type(transformer_in(network)).__name__.endswith(("Classification", "Answering"))


def disposable(network: Any) -> Any:
    """A copy to run once, in float32 on the CPU. It shares the parameters that are so already.

    Running a model can change it: a short input switches BigBird to full attention for good.
    """
    shared: Any = {p: p for p in network.parameters() if p.is_cpu and p.dtype == torch.float32}
    return copy_model(network, shared).to("cpu", torch.float32).eval()


def _require_plain_modules(pipeline: nn.Module) -> None:
    """Refuse modules whose result depends on more than the tokens, which are all a graph gets."""
    for module in pipeline.modules():
        if not getattr(module, "include_prompt", True):
            raise InputError("its pooling leaves out a prompt, whose length the graph cannot know")
        if type(module).__name__ == "Router":
            raise InputError("its Router chooses the modules by the kind of text")


@contextmanager
def _padding_marked(network: Any, inputs: Tensors) -> Iterator[Tensors]:
    """Let a classifier without a pad token find each text's last token by the attention mask.

    transformers looks for the last id that is not the pad token, and without one refuses a batch.
    So the padding becomes the id -1, which the table reads as 0.
    """
    config = transformer_in(network).config.get_text_config()
    if (
        not text_models.is_text_classifier(network)
        or getattr(config, "pad_token_id", 0) is not None
    ):
        yield inputs
        return
    table = network.get_input_embeddings()
    with (
        mock.patch.object(config, "pad_token_id", -1),
        table.register_forward_pre_hook(lambda _, ids: ids[0].clamp(min=0)),
    ):
        yield inputs | {"input_ids": inputs["input_ids"].where(inputs["attention_mask"] != 0, -1)}


def _compared(mask: Tensor) -> Tensor:
    """(batch, length): the tokens that are no padding, thinned evenly from the last one back."""
    from_last = torch.arange(mask.shape[1]).flip(0)
    return mask.bool() & (from_last % math.ceil(mask.shape[1] / _COMPARED) == 0)


def _centred(logits: Tensor) -> Tensor:
    """A softmax ignores the mean of its logits, and GPT-2's is large enough to hide any error."""
    return logits - logits.mean(-1, keepdim=True)


def _takes(network: Any, argument: str) -> bool:
    return argument in inspect.signature(transformer_in(network).forward).parameters


def _flat(cache_layers: Iterable[Any]) -> list[Tensor]:
    return [tensor for layer in cache_layers for tensor in (layer.keys, layer.values)]
