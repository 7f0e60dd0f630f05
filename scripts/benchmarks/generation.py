"""Generating in bfloat16 with the shapes of SmolLM2-135M, dense and at 70% of the parameters.

The weights are random, since speed does not depend on them.
"""

from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any

import torch

from benchmarks.report import table
from benchmarks.timing import race
from pympo.nn.discovery import count_parameters
from pympo.nn.formats import Bands, Dense, LowRank
from pympo.nn.weights import find_weights, replace

_TOKENS = 32


def measure() -> dict[str, Any]:
    import transformers

    config = transformers.LlamaConfig(
        vocab_size=49_152,
        hidden_size=576,
        intermediate_size=1536,
        num_hidden_layers=30,
        num_attention_heads=9,
        num_key_value_heads=3,
        tie_word_embeddings=True,
    )
    dense = transformers.LlamaForCausalLM(config).bfloat16().eval()
    small = deepcopy(dense)
    weights = find_weights(small)
    replace(
        small,
        {w: _banded(*w.shape) if w.embeddings else _low_rank(*w.shape, 0.75) for w in weights},
    )
    models = {"Dense": dense, "Low-rank layers and a banded table": small}
    lengths = {"min_new_tokens": _TOKENS, "max_new_tokens": _TOKENS}
    calls = {
        name: partial(model.generate, torch.tensor([[1]]), pad_token_id=0, **lengths)
        for name, model in models.items()
    }
    return {
        name: {"parameters": count_parameters(models[name]), "rate": _TOKENS / seconds}
        for name, seconds in race(calls, rounds=6, seconds=0).items()
    }


def _low_rank(rows: int, columns: int, share: float) -> LowRank:
    """The largest with this share of the parameters, laid out as `compress` does for bfloat16."""
    shape, most = (rows, columns), share * rows * columns
    rank = max(r for r in range(1, min(shape)) if LowRank.size(shape, r) <= most)
    basis, coefficients = torch.randn(rank, rows) / 50, torch.randn(columns - rank, rank) / 20
    return LowRank(basis, coefficients, torch.randperm(columns), on_inputs=True)


def _banded(rows: int, width: int) -> Bands:
    heights = [rows // part for part in (16, 16, 8, 4, 2)]
    rare = [_low_rank(height, width, 0.5) for height in heights[1:]]
    return Bands(
        torch.randperm(rows).split(heights), [Dense(torch.randn(heights[0], width)), *rare]
    )


def render(results: dict[str, Any], folder: Path) -> dict[str, str]:
    rows = ([name, f"{r['parameters']:,}", f"{r['rate']:.1f}"] for name, r in results.items())
    return {"generation": table(["Model", "Parameters", "Tokens a second"], rows)}
