"""Models with the inputs and outputs of Optimum's exports, as flat lists of tensors."""

import inspect
import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.gpt.model import PicoGPT
from pympo.integrations import text_models
from pympo.integrations.sentence_transformers import live_transformer, token_encoder

Tensors = dict[str, Tensor]
Run = Callable[[Tensors], Tensors]

BATCH, PAST = "batch_size", "past_sequence_length"
_TOKENS, _TOTAL = {0: BATCH, 1: "sequence_length"}, f"{PAST} + sequence_length"
_PROBE_LENGTH = 24


class Signature(nn.Module):
    """`forward` takes the tensors of `input_axes` in order, and returns those of `output_axes`."""

    input_axes: dict[str, dict[int, str]]
    """For each input, the names of the axes whose size is free."""
    output_axes: dict[str, dict[int, str]]

    def __init__(self, network: Any, vocab_size: int, positions: int | None) -> None:
        super().__init__()
        self.network, self.vocab_size = network, vocab_size
        self._length = min(_PROBE_LENGTH, positions or _PROBE_LENGTH)

    def example_inputs(self) -> Tensors:
        """What the model is traced with. No free size is 0 or 1, which torch would fix."""
        raise NotImplementedError

    def expected(self) -> Tensors:
        """The model's own outputs on a padded batch of other sizes than `example_inputs` has."""
        raise NotImplementedError

    def observed(self, run: Run) -> Tensors:
        """The same outputs as `expected`, from a function that runs the exported graph."""
        raise NotImplementedError

    def _batch(self, rows: int, length: int) -> Tensors:
        """Random tokens. All rows but the first are padded on the right, more and more."""
        generator = torch.Generator().manual_seed(0)
        ids = torch.randint(self.vocab_size, (rows, length), generator=generator)
        lengths = torch.linspace(length, (length + 1) // 2, rows).long()
        return {
            "input_ids": ids,
            "attention_mask": (torch.arange(length) < lengths[:, None]).long(),
        }


class Encoder(Signature):
    """A model of transformers that reads its input at once: an encoder, with any head or none."""

    def __init__(self, network: Any, tokenizer: Any, pooling: nn.Module | None = None) -> None:
        model = _transformer_in(network)
        config = model.config.get_text_config()
        super().__init__(network, config.vocab_size, text_models.max_positions(model))
        self.pooling = pooling
        self.input_axes = dict.fromkeys(["input_ids", "attention_mask"], _TOKENS)
        self._types = getattr(config, "type_vocab_size", 0)
        is_given = tokenizer is None or "token_type_ids" in tokenizer.model_input_names
        if self._types > 1 and is_given and _takes(network, "token_type_ids"):
            self.input_axes["token_type_ids"] = _TOKENS
        self.output_axes = {
            name: _TOKENS if self._is_per_token(name) else {0: BATCH}
            for name in self._outputs(self.example_inputs())
        }

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        return tuple(self._outputs(dict(zip(self.input_axes, inputs, strict=True))).values())

    def example_inputs(self) -> Tensors:
        return self._batch(2, min(5, self._length))

    def expected(self) -> Tensors:
        return self.observed(self._outputs)

    def observed(self, run: Run) -> Tensors:
        batch = self._batch(7, self._length)
        is_text = batch["attention_mask"].bool()
        return {n: y[is_text] if self._is_per_token(n) else y for n, y in run(batch).items()}

    def _batch(self, rows: int, length: int) -> Tensors:
        batch = super()._batch(rows, length)
        if "token_type_ids" in self.input_axes:
            batch["token_type_ids"] = (torch.arange(length) >= length // 2).long().repeat(rows, 1)
        return batch

    def _outputs(self, inputs: Tensors) -> Tensors:
        result = self.network(**inputs, return_dict=True)
        names = ("logits", "start_logits", "end_logits", "last_hidden_state")
        outputs = {name: result[name] for name in names if name in result}
        if not outputs:
            raise InputError("it gives neither logits nor a last hidden state")
        return outputs

    def _is_per_token(self, output: str) -> bool:
        return not text_models.is_text_classifier(self.network)


class Embedder(Encoder):
    """A sentence embedder: a network with its `pooling`, or a live SentenceTransformer.

    Optimum's exports call the tokens' vectors by either of two names, so this has both.
    """

    def _outputs(self, inputs: Tensors) -> Tensors:
        if self.pooling is None:
            features = self.network(dict(inputs))
            hidden = features["token_embeddings"]
            vectors = features["sentence_embedding"][:, : self.network.truncate_dim]
        else:
            hidden = token_encoder(self.network)(**inputs)[0]
            vectors = self.pooling(hidden, inputs["attention_mask"])
        tokens = {"last_hidden_state": hidden, "token_embeddings": hidden.clone()}
        return tokens | {"sentence_embedding": vectors}

    def _is_per_token(self, output: str) -> bool:
        return output != "sentence_embedding"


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
        past = self._past(rows=2, length=3)
        return self._step(self._batch(2, 7), slice(3, 7), past)

    def expected(self) -> Tensors:
        """Each text by itself, without padding and without a cache."""
        batch = self._batch(3, self._length)
        texts = (ids[mask.bool()] for ids, mask in zip(*batch.values(), strict=True))
        return {"logits": torch.cat([self._logits(ids[None])[0] for ids in texts])}

    def observed(self, run: Run) -> Tensors:
        """A prompt, then one token, then the others, each step with the cache of those before."""
        batch, past, logits = self._batch(3, self._length), self._past(rows=3, length=0), []
        middle = 2 * self._length // 3
        for start, stop in ((0, middle), (middle, middle + 1), (middle + 1, self._length)):
            if start < stop:
                outputs = run(self._step(batch, slice(start, stop), past))
                past = {f"past_key_values.{n}": outputs[f"present.{n}"] for n in self._cache}
                logits.append(outputs["logits"])
        return {"logits": torch.cat(logits, 1)[batch["attention_mask"].bool()]}

    def _logits(self, ids: Tensor) -> Tensor:
        raise NotImplementedError

    def _batch(self, rows: int, length: int) -> Tensors:
        """Padded on the left, as for generating."""
        return {name: tensor.flip(1) for name, tensor in super()._batch(rows, length).items()}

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
        result = network(torch.zeros(1, 1, dtype=torch.int64), use_cache=True, return_dict=True)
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

    def _logits(self, ids: Tensor) -> Tensor:
        mask = torch.ones_like(ids)
        return self.network(ids, attention_mask=mask, use_cache=False, return_dict=True).logits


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

    def _logits(self, ids: Tensor) -> Tensor:
        return self.network(ids)


def signature_of(network: Any, tokenizer: Any, pooling: nn.Module | None) -> Signature:
    if isinstance(network, PicoGPT):
        return CharacterDecoder(network)
    if pooling is not None or live_transformer(network) is not None:
        return Embedder(network, tokenizer, pooling)
    if text_models.is_causal(network):
        return CausalDecoder(network)
    if not text_models.reads_text(network):
        raise InputError("it does not read text")
    if getattr(network.config, "is_encoder_decoder", False):
        raise InputError("it has both an encoder and a decoder")
    return Encoder(network, tokenizer)


def _transformer_in(network: Any) -> Any:
    """The model of transformers, without a wrapper of PEFT or sentence-transformers."""
    return text_models.base_model(live_transformer(network) or network)


def _takes(network: Any, argument: str) -> bool:
    return argument in inspect.signature(_transformer_in(network).forward).parameters


def _flat(cache_layers: Iterable[Any]) -> list[Tensor]:
    return [tensor for layer in cache_layers for tensor in (layer.keys, layer.values)]
