"""Models with the inputs and outputs of Optimum's exports, as flat lists of tensors."""

import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest import mock

import onnxruntime
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.exporters.onnx.generation import DECODER_FILE, ENCODER_FILE, Decoding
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
Sessions = Sequence[onnxruntime.InferenceSession]

MODEL_FILE = "model.onnx"
BATCH, PAST = "batch_size", "past_sequence_length"
_TOKENS, _TOTAL = {0: BATCH, 1: "sequence_length"}, f"{PAST} + sequence_length"
SOURCE, CROSS = "encoder_sequence_length", "past_encoder_sequence_length"
_SOURCE, _FRESH = {0: BATCH, 1: SOURCE}, {0: BATCH, 2: "encoder_sequence_length_out"}
_GENERATED = 12, 48  # tokens for each source of a batch, and for a single source
_COMPARED = 128  # the most positions of a text whose logits are kept, since each is a vocabulary


class Signature(nn.Module):
    """`forward` takes the tensors of `input_axes` in order, and returns those of `output_axes`."""

    input_axes: dict[str, dict[int, str]]
    """For each input, the names of the axes whose size is free."""
    output_axes: dict[str, dict[int, str]]

    def __init__(self, network: Any, vocab_size: int, positions: int | None) -> None:
        super().__init__()
        self.network, self.vocab_size, self.positions = network, vocab_size, positions

    def graphs(self) -> dict[str, "Signature"]:
        """What is traced for each file."""
        return {MODEL_FILE: self}

    def example_inputs(self) -> Tensors:
        """What the model is traced with. No free size is 0 or 1, which torch would fix."""
        raise NotImplementedError

    def expected(self, batch: Tensors) -> Tensors:
        """The model's own outputs on a padded batch of tokens, without those at the padding."""
        raise NotImplementedError

    def observed(self, sessions: Sessions, batch: Tensors) -> Tensors:
        """The same outputs as `expected`, from the exported `graphs`."""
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
        return self._unpadded(partial(self._outputs, disposable(self.network)), batch)

    def observed(self, sessions: Sessions, batch: Tensors) -> Tensors:
        return self._unpadded(partial(_run, *sessions), batch)

    def _unpadded(self, run: Callable[[Tensors], Tensors], batch: Tensors) -> Tensors:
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

    def observed(self, sessions: Sessions, batch: Tensors) -> Tensors:
        (rows, length), kept = batch["input_ids"].shape, _compared(batch["attention_mask"])
        past, logits = self._past(rows, length=0), []
        for new in _steps(length):
            outputs = _run(sessions[0], self._step(batch, new, past))
            past = {f"past_key_values.{n}": outputs[f"present.{n}"] for n in self._cache}
            logits.append(outputs["logits"][:, kept.any(0)[new]])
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
        from transformers.cache_utils import Cache

        config = network.config.get_text_config()
        super().__init__(network, config.vocab_size, text_models.max_positions(network))
        token = torch.zeros(1, 1, dtype=torch.int64)
        result = disposable(network)(token, use_cache=True, return_dict=True)
        caches = (value for value in result.values() if isinstance(value, Cache))
        self._declare(_flat(next(caches, None)), has_positions=_takes(network, "position_ids"))

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        from transformers import DynamicCache

        count = len(inputs) - len(self._cache)
        named, past = dict(zip(self.input_axes, inputs[:count], strict=False)), inputs[count:]
        cache = DynamicCache(zip(past[::2], past[1::2], strict=True))
        named[_cache_argument(self.network)] = cache
        result = self.network(**named, use_cache=True, return_dict=True)
        return result.logits, *_flat(cache)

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


class EncoderDecoder(Signature):
    """A model that translates, summarises or transcribes, as two graphs.

    It is compared on the tokens that it generates for each source.
    """

    def __init__(self, network: Any) -> None:
        encoder = SourceEncoder(network)
        decoder = TargetDecoder(network, encoder)
        super().__init__(network, decoder.vocab_size, encoder.positions)
        self.encoder, self.decoder = encoder, decoder

    def graphs(self) -> dict[str, Signature]:
        return {ENCODER_FILE: self.encoder, DECODER_FILE: self.decoder}

    def expected(self, batch: Tensors) -> Tensors:
        """It adds the `decoder_input_ids` that it generates to the batch, and never ends early."""
        model = transformer_in(disposable(self.network))
        sources = {name: batch[name] for name in self.encoder.input_axes}
        hidden, settings = model.get_encoder()(**sources)[0], model.generation_config
        start, ends = settings.decoder_start_token_id, settings.eos_token_id
        ids = [torch.full((len(hidden), 1), settings.bos_token_id if start is None else start)]
        logits, cache = [], None
        for _ in range(_GENERATED[len(hidden) == 1])[: self.decoder.positions]:
            result = _decode(model, ids[-1], hidden, sources.get("attention_mask"), cache)
            logits.append(result.logits)
            scores, cache = result.logits.clone(), result.past_key_values
            scores[..., [] if ends is None else ends] = -math.inf
            ids.append(scores.argmax(-1))
        batch["decoder_input_ids"] = torch.cat(ids[:-1], 1)
        return {"logits": _centred(torch.cat(logits, 1).flatten(0, 1))}

    def observed(self, sessions: Sessions, batch: Tensors) -> Tensors:
        step, ids = Decoding(sessions[0], sessions[1], batch), batch["decoder_input_ids"]
        logits = [torch.from_numpy(step(ids[:, new].numpy())) for new in _steps(ids.shape[1])]
        return {"logits": _centred(torch.cat(logits, 1).flatten(0, 1))}


class SourceEncoder(Signature):
    """The first half of an `EncoderDecoder`, which reads tokens or a log-mel spectrogram."""

    def __init__(self, network: Any) -> None:
        model = transformer_in(network)
        config, self.spectrogram = model.config, None
        if text_models.reads_text(model):
            self.input_axes = dict.fromkeys(["input_ids", "attention_mask"], _SOURCE)
            self.output_axes = {"last_hidden_state": _SOURCE}
        else:  # a convolution halves the frames
            self.spectrogram = config.num_mel_bins, 2 * config.max_source_positions
            self.input_axes = {"input_features": {0: BATCH}}
            self.output_axes = {"last_hidden_state": {0: BATCH}}
        vocab_size = model.get_encoder().config.vocab_size
        super().__init__(network, vocab_size, text_models.max_positions(model))

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        named = dict(zip(self.input_axes, inputs, strict=True))
        return (transformer_in(self.network).get_encoder()(**named)[0],)

    def example_inputs(self) -> Tensors:
        if self.spectrogram:
            return {"input_features": torch.zeros(2, *self.spectrogram)}
        tokens = self._example_tokens(min(6, self.positions or 6))
        return {name: tokens[name] for name in self.input_axes}


class TargetDecoder(Signature):
    """The second half. Each block caches its own keys and values, and those of its cross-attention.

    `forward` always computes the latter, and `branches` lets the graph take them from the cache.
    """

    def __init__(self, network: Any, encoder: SourceEncoder) -> None:
        model, sources = transformer_in(disposable(network)), encoder.example_inputs()
        hidden, mask = model.get_encoder()(**sources)[0], sources.get("attention_mask")
        result = _decode(model, torch.zeros(2, 3, dtype=torch.int64), hidden, mask, None)
        positions = getattr(model.config, "max_target_positions", encoder.positions)
        super().__init__(network, result.logits.shape[-1], positions)
        self._example = {"input_ids": torch.zeros(2, 4, dtype=torch.int64)}
        self.input_axes = {"input_ids": _TOKENS}
        if mask is not None:
            self._example["encoder_attention_mask"] = mask
            self.input_axes["encoder_attention_mask"] = _SOURCE
        self._example["encoder_hidden_states"] = hidden.contiguous()
        self.input_axes["encoder_hidden_states"] = _SOURCE
        self.output_axes = {"logits": _TOKENS}
        for index, tensor in enumerate(_by_block(result.past_key_values)):
            is_cross, part = index % 4 >= 2, ("key", "value")[index % 2]
            name = f"{index // 4}.{'encoder' if is_cross else 'decoder'}.{part}"
            self._example[f"past_key_values.{name}"] = tensor.contiguous()
            self.input_axes[f"past_key_values.{name}"] = {0: BATCH, 2: CROSS if is_cross else PAST}
            self.output_axes[f"present.{name}"] = _FRESH if is_cross else {0: BATCH, 2: _TOTAL}

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        from transformers import DynamicCache, EncoderDecoderCache

        named = dict(zip(self.input_axes, inputs, strict=True))
        past = [tensor for name, tensor in named.items() if ".decoder." in name]
        own = DynamicCache(zip(past[::2], past[1::2], strict=True))
        cache = EncoderDecoderCache(own, DynamicCache())
        hidden, mask = named["encoder_hidden_states"], named.get("encoder_attention_mask")
        result = _decode(transformer_in(self.network), named["input_ids"], hidden, mask, cache)
        return result.logits, *_by_block(cache)

    def example_inputs(self) -> Tensors:
        return self._example


def _decode(model: Any, ids: Tensor, hidden: Any, mask: Tensor | None, cache: Any) -> Any:
    """One step of an encoder-decoder, given its encoder's output and the mask of its sources."""
    from transformers.modeling_outputs import BaseModelOutput

    sources = {"encoder_outputs": BaseModelOutput(hidden), "attention_mask": mask}
    targets = {"decoder_input_ids": ids, _cache_argument(model): cache}
    return model(**sources, **targets, use_cache=True, return_dict=True)


def _by_block(cache: Any) -> list[Tensor]:
    """For each block, the self-attention's keys and values, and then the cross-attention's."""
    own, cross = (_flat(getattr(cache, f"{n}_attention_cache", None)) for n in ("self", "cross"))
    return [x for k in range(0, len(own), 2) for x in (*own[k : k + 2], *cross[k : k + 2])]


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
    model = transformer_in(network)
    if model.main_input_name == "pixel_values":
        raise InputError("vision models are out of scope")
    if not (text_models.reads_text(model) or hasattr(model.config, "max_source_positions")):
        raise InputError("it reads neither text nor Whisper's spectrograms")
    if getattr(model.config, "is_encoder_decoder", False):
        if not model.can_generate():
            raise InputError("it has an encoder and a decoder, but no head that writes text")
        return EncoderDecoder(network)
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


def _cache_argument(network: Any) -> str:
    return "cache" if _takes(network, "cache") else "past_key_values"


def _run(session: onnxruntime.InferenceSession, inputs: Tensors) -> Tensors:
    outputs = session.run(None, {name: tensor.numpy() for name, tensor in inputs.items()})
    names = (each.name for each in session.get_outputs())
    return dict(zip(names, map(torch.from_numpy, outputs), strict=True))


def _steps(length: int) -> list[slice]:
    """A prompt, then one token, then the others, each to be fed with the cache of those before."""
    edges = sorted({0, 2 * length // 3, 2 * length // 3 + 1, length})
    return list(map(slice, edges, edges[1:]))


def _flat(cache: Any) -> list[Tensor]:
    """Each block's keys and values."""
    from transformers.cache_utils import DynamicLayer

    layers = getattr(cache, "layers", [])
    if not layers or not all(isinstance(layer, DynamicLayer) for layer in layers):
        raise InputError("its state is not a plain key-value cache")
    return [tensor for layer in layers for tensor in (layer.keys, layer.values)]
