"""Text that a Hugging Face model writes: for a user, or to be calibrated on."""

from collections.abc import Callable
from inspect import signature
from math import ceil
from typing import Any

import torch
from torch import Tensor

from pympo.errors import InputError
from pympo.hf.huggingface import quietly
from pympo.hf.text_models import base_model, max_positions
from pympo.system.modes import seeded, without_dropout
from pympo.system.products import in_own_dtype, true_float32
from pympo.system.progress import track
from pympo.training.batches import to_device

_PASSAGE = 256
"""Tokens. Short passages cover more topics than long ones, and attend to less while being drawn."""
_LONGEST_START = 4  # Whisper's tokens: start, language, task and no timestamps
_CACHE_BYTES = 1.3e9  # for the keys and values of the passages that are drawn together


def cache_keyword(model: Any) -> str | None:
    """The argument that takes its key-value cache. A model without one cannot be sampled here."""
    inner = base_model(model)
    if getattr(inner, "_is_stateful", False):
        return None
    arguments = signature(inner.forward).parameters
    return next((name for name in ("cache", "past_key_values") if name in arguments), None)


@torch.no_grad()
def sample_windows(
    model: Any, tokens: int, length: int, seed: int, bos: int | None = None
) -> Tensor:
    """(count, length) ids that hold about `tokens` in all: passages from the model, end to end.

    If `bos` is given, every passage and every window starts with it.
    """
    count = max(1, round(tokens / length))
    passage = min(_PASSAGE, length)
    passages = ceil(count * length / passage)
    config = model.config.get_text_config()
    each = 2 * config.num_hidden_layers * config.hidden_size * passage * model.dtype.itemsize
    groups = torch.arange(passages).chunk(ceil(passages * each / _CACHE_BYTES))

    keyword = cache_keyword(model)
    assert keyword is not None
    generator = torch.Generator().manual_seed(seed)
    ids = torch.empty(passages, passage, dtype=torch.int64)
    ids[:, 0] = _first_tokens(config, passages, generator) if bos is None else bos
    steps = [(rows, position) for rows in groups for position in range(1, passage)]
    for rows, position in track(steps, "Sampling text"):
        if position == 1:
            cache = _cache(model, passage)
        last = ids[rows, position - 1, None].to(model.device)
        mask = last.new_ones(len(rows), position)
        output = model(last, attention_mask=mask, use_cache=True, **{keyword: cache})
        ids[rows, position] = _draw(_finite(output.logits[:, -1]), generator).cpu()
    windows = ids.flatten()[: count * length].view(count, length)
    if bos is not None:
        windows[:, 0] = bos
    return windows


def _draw(logits: Tensor, generator: torch.Generator) -> Tensor:
    """A label for each row of (rows, classes), from its softmax. The generator is the CPU's.

    `torch.multinomial` would take a random number for every class, and this takes one for a row.
    """
    cumulative = logits.float().softmax(-1).cumsum_(-1)
    levels = torch.rand(len(logits), 1, generator=generator).to(cumulative) * cumulative[:, -1:]
    return torch.searchsorted(cumulative, levels)[:, 0].clamp_(max=logits.shape[-1] - 1)


def _finite(logits: Tensor) -> Tensor:
    """A token may be ruled out by −∞, but each row needs one that is not, and no NaN."""
    if not logits.amax(-1).isfinite().all():
        raise InputError("The model's output is not finite; check its weights and its dtype.")
    return logits


def _first_tokens(config: Any, count: int, generator: torch.Generator) -> Tensor:
    """Return the BOS or EOS token, or random tokens if the model has neither."""
    for name in ("bos_token_id", "eos_token_id"):
        if isinstance(token := getattr(config, name, None), int) and token < config.vocab_size:
            return torch.tensor(token)
    return torch.randint(config.vocab_size, (count,), generator=generator)


def _cache(model: Any, length: int) -> Any:
    """Return a `DynamicCache` whose plain layers are allocated once, for `length` tokens."""
    from transformers.cache_utils import DynamicCache, DynamicLayer

    class PreallocatedLayer(DynamicLayer):
        def update(self, keys: Tensor, values: Tensor, *_: Any, **__: Any) -> tuple[Tensor, Tensor]:
            start = self.get_seq_length()
            if not start:
                self.lazy_initialization(keys, values)
                self.storage = [
                    t.new_empty(*t.shape[:2], length, t.shape[3]) for t in (keys, values)
                ]
            end = start + keys.shape[2]
            self.storage[0][:, :, start:end], self.storage[1][:, :, start:end] = keys, values
            self.keys, self.values = (each[:, :, :end] for each in self.storage)
            return self.keys, self.values

    cache = DynamicCache(config=model.config)
    cache.layers = [
        PreallocatedLayer() if type(each) is DynamicLayer else each for each in cache.layers
    ]
    return cache


def stream(
    model: Any,
    tokenizer: Any,
    ids: Tensor,
    count: int,
    write: Callable[[str], None],
    echo: str,
    temperature: float,
    top_k: int,
    seed: int,
) -> None:
    """Write `echo`, then up to `count` tokens that continue `ids` (1, length), as they come."""
    from transformers import TextStreamer

    # The prompt is decoded too and then dropped. With `skip_prompt`, a SentencePiece tokenizer
    # would lose the space before the first new word.
    skip = len(tokenizer.decode(ids[0], skip_special_tokens=True))

    class Streamer(TextStreamer):
        def on_finalized_text(self, text: str, stream_end: bool = False) -> None:
            nonlocal skip, echo
            text, skip = text[skip:], max(0, skip - len(text))
            if text or stream_end:
                write(echo + (text.rstrip("\ufffd") if stream_end else text))  # half a character
                echo = ""

    with seeded(ids.device, seed):
        model.generate(
            ids,
            attention_mask=torch.ones_like(ids),
            streamer=Streamer(tokenizer, skip_special_tokens=True),
            **_drawing(count, temperature, top_k),
        )


@torch.no_grad()
def written_ids(
    model: Any,
    inputs: dict[str, Tensor],
    count: int,
    temperature: float = 0.0,
    top_k: int = 0,
    seed: int = 0,
    **settings: Any,
) -> list[Tensor]:
    """What an encoder-decoder writes for each row: ids from its start to its end token, on the CPU.

    They include Whisper's tokens for the language and the task. At most `count` follow those.
    """
    config, inputs = model.config.get_text_config(decoder=True), to_device(inputs, model.device)
    if positions := getattr(config, "max_target_positions", None) or max_positions(model):
        count = max(1, min(count, positions - _LONGEST_START))
    with quietly(), without_dropout(model), true_float32(), in_own_dtype(model.device):
        if hasattr(model, "detect_language"):  # Whisper, which would run its encoder twice
            inputs = {"encoder_outputs": model.get_encoder()(inputs["input_features"])}
            settings["force_unique_generate_call"] = True  # which also returns the first tokens
        try:
            with seeded(model.device, seed):
                output = model.generate(**inputs, **settings, **_drawing(count, temperature, top_k))
        except ValueError as error:
            if isinstance(error, InputError):
                raise
            cause = str(error).strip().partition("\n")[0][:200]
            raise InputError(
                f"The model cannot generate ({cause}); mend its generation_config.json."
            ) from error
    rows = (output if isinstance(output, Tensor) else output["sequences"]).cpu()
    ends = model.generation_config.eos_token_id
    is_end = torch.isin(rows[:, 1:], torch.tensor([] if ends is None else ends))
    lengths = 2 + (is_end.cumsum(1) == 0).sum(1)  # BART starts with its end token too
    return [row[:length] for row, length in zip(rows, lengths, strict=True)]


def _drawing(count: int, temperature: float, top_k: int) -> dict[str, Any]:
    """The arguments of `generate` for one sequence, which is greedy at a temperature of 0."""
    from transformers import LogitsProcessorList

    return {
        "max_new_tokens": count,
        "num_beams": 1,
        "num_return_sequences": 1,
        "do_sample": temperature > 0,
        "logits_processor": LogitsProcessorList([lambda _ids, logits: _finite(logits)]),
        **({"temperature": temperature, "top_k": top_k, "top_p": 1.0} if temperature > 0 else {}),
    }
