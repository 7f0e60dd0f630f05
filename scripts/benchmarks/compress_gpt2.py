"""GPT-2 at the size of distilgpt2, beside distilgpt2 and torchao."""

from functools import partial
from math import exp
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import pympo
from benchmarks.pretrained import Workshop, after, comparison
from benchmarks.report import table
from benchmarks.timing import race
from pympo.data.corpus import read_corpus
from pympo.data.scoring import score_windows
from pympo.data.windows import spread_batches
from pympo.nn.discovery import count_parameters
from pympo.tasks import CausalModel

WINDOW = 512


def measure(shop: Workshop, gpt2: str, distilled: str, wikitext: Path, windows: int) -> Any:
    """The rows come from `pympo.compress` and `pympo.heal`, which give the command's weights."""
    opened = CausalModel(pympo.load(gpt2))
    wiki = opened.tokens(read_corpus(str(wikitext)), "all")
    plays = opened.tokens(read_corpus("shakespeare"), "val")
    texts = {"wikitext": _spread(wiki, WINDOW, windows)}
    texts |= {"shakespeare": _spread(plays, WINDOW, max(1, windows // 4))}
    long_windows = _spread(wiki, 2 * WINDOW, max(1, windows // 2))
    budget = count_parameters(pympo.load(distilled))
    del opened

    def score(model: nn.Module) -> dict[str, float]:
        return {name: score_windows(model, text.split(1)).loss for name, text in texts.items()}

    small, healed = shop.folder / "gpt2-small", shop.folder / "gpt2-healed"
    compressing = shop.made(small.name, partial(pympo.compress, budget=budget), gpt2)
    rows = [
        {"model": "GPT-2"} | shop.rival("gpt2", gpt2, score),
        {"model": "distilgpt2"} | shop.rival("distilgpt2", distilled, score),
        {"model": "pympo"} | compressing | shop.scored(small.name, score),
    ]
    healing = after(compressing, shop.made(healed.name, pympo.heal, small, gpt2))
    rows += [
        {"model": "pympo, healed"} | healing | shop.scored(healed.name, score),
        {"model": "pympo, healed, 8 bits"} | shop.scored(healed.name, score, bits=8),
        *({"model": f"torchao int{n}"} | shop.rival("gpt2", gpt2, score, n) for n in (8, 4)),
    ]
    sources = {"GPT-2": gpt2, "distilgpt2": distilled, "pympo, healed": str(healed)}
    quarters = shop.remembered(
        "gpt2-quarters",
        lambda: {n: _by_quarter(pympo.load(sources[n]), long_windows) for n in _COMPARED},
    )
    speeds = shop.remembered("gpt2-speeds", lambda: _speeds(sources, texts["wikitext"][:1, :-1]))
    return {"rows": rows, "quarters": quarters, "speeds": speeds, "windows": windows}


_COMPARED = ("GPT-2", "pympo, healed")


def _spread(tokens: Tensor, length: int, count: int) -> Tensor:
    return torch.cat(spread_batches(tokens, length + 1, count * (length + 1), at_once=1))


@torch.no_grad()
def _by_quarter(model: nn.Module, windows: Tensor) -> list[float]:
    losses = [
        F.cross_entropy(model(w[None, :-1]).logits[0], w[1:], reduction="none") for w in windows
    ]
    return torch.stack(losses).view(len(windows), 4, -1).mean((0, 2)).tolist()


@torch.no_grad()
def _speeds(sources: dict[str, str], window: Tensor) -> dict[str, dict[str, float]]:
    """Tokens a second."""
    models, prompt = {name: pympo.load(source) for name, source in sources.items()}, window[:, :8]
    settings = {"min_new_tokens": 32, "max_new_tokens": 32, "do_sample": False, "pad_token_id": 0}
    generating = {n: partial(m.generate, prompt, **settings) for n, m in models.items()}
    scoring = {name: partial(model, window) for name, model in models.items()}
    return {
        task: {name: tokens / seconds for name, seconds in race(calls, 3, 1).items()}
        for task, calls, tokens in (("Generating", generating, 32), ("Scoring", scoring, WINDOW))
    }


def render(results: dict[str, Any], folder: Path) -> dict[str, str]:
    perplexities = {
        "WikiText-2": lambda row: f"{exp(row['wikitext']):.1f}",
        "Shakespeare": lambda row: f"{exp(row['shakespeare']):.1f}",
    }
    original, ours = (results["quarters"][name] for name in _COMPARED)
    ratios = [f"{exp(new - old):.2f}×" for old, new in zip(original, ours, strict=True)]
    speeds = results["speeds"]
    return {
        "compress-gpt2": comparison(results["rows"], perplexities),
        "compress-gpt2-positions": table(
            ["Positions", *(f"{256 * k} to {256 * (k + 1)}" for k in range(4))],
            [["Perplexity over GPT-2's", *ratios]],
        ),
        "compress-gpt2-speed": table(
            ["Tokens a second", *speeds["Scoring"]],
            ([task, *(f"{rate:.0f}" for rate in each.values())] for task, each in speeds.items()),
        ),
    }
