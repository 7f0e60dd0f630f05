"""Drawing text from a PicoGPT."""

from collections.abc import Iterable, Iterator
from math import inf

import torch
from torch import Tensor

from pympo.errors import InputError
from pympo.picogpt.decoder import decoder_for
from pympo.picogpt.model import PicoGPT

_GREEDY_BELOW = 1e-10  # as in PicoGPT.jl


def generate(
    model: PicoGPT,
    prompt: str,
    tokens: int,
    *,
    temperature: float = 1.0,
    top_k: int = 0,
    seed: int | None = None,
) -> str:
    """The prompt and so many characters more, each drawn from softmax(logits / temperature)."""
    ids = model.alphabet.encode(prompt)
    new = sample(model, ids, tokens, temperature=temperature, top_k=top_k, seed=seed)
    return prompt + model.alphabet.decode(new)


def sample(
    model: PicoGPT,
    prompt: Tensor | Iterable[int],
    count: int,
    *,
    temperature: float = 1.0,
    top_k: int = 0,
    seed: int | None = None,
) -> Iterator[int]:
    """`generate` on token ids: the new ones, as they are drawn. Arguments are checked at once."""
    prompt = [int(token) for token in prompt]
    require_sampling_settings(len(prompt), count, temperature, top_k)
    generator = None if seed is None else torch.Generator().manual_seed(seed)

    def draw(fed: list[int]) -> Iterator[int]:
        decoder = decoder_for(model)
        for _ in range(count):
            fed = [_choose(decoder.feed(fed), temperature, top_k, generator)]
            yield fed[0]

    return draw(prompt)


def require_sampling_settings(
    prompt_length: int, count: int, temperature: float, top_k: int
) -> None:
    if not prompt_length:
        raise InputError("The prompt is empty; give at least one character.")
    for name, value in (("tokens", count), ("temperature", temperature), ("top_k", top_k)):
        if not 0 <= value < inf:
            raise InputError(f"{name} must be a finite number from 0 up, not {value}.")


def _choose(
    logits: Tensor, temperature: float, top_k: int, generator: torch.Generator | None
) -> int:
    logits = logits.cpu().double()
    if not logits.isfinite().all():
        raise InputError("The model's logits are not finite; use one whose training converged.")
    if temperature < _GREEDY_BELOW:
        return int(logits.argmax())
    if 0 < top_k < len(logits):
        logits = logits.masked_fill(logits < logits.topk(top_k).values[-1], -inf)
    return int(torch.multinomial((logits / temperature).softmax(0), 1, generator=generator))
