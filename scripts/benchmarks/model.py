"""A training step and sampling of the χ = 16 model, against the paper's implementation.

Training gains by applying ReLU in place, flushing subnormal numbers to zero, and keeping freed
memory. Its passes of 2,048 tokens share one contraction of the weights; a larger `--micro-batch`
trades memory for some speed. In sampling past the context, only the last block can still skip the
earlier positions.
"""

from functools import partial
from pathlib import Path
from string import printable
from typing import Any

import torch

from benchmarks.baseline import Baseline
from benchmarks.report import table
from benchmarks.timing import in_fresh_process, race, turn
from pympo import GPTConfig, PicoGPT, PympoError
from pympo.picogpt.sampling import sample
from pympo.system.cpu import keep_freed_memory
from pympo.training.batches import in_passes
from pympo.training.objectives import NextToken
from pympo.training.recipes import RECIPES
from pympo.training.trainer import Trainer

PAPER = RECIPES["paper"]


def seeded_model(width: int = 128, chi: int | None = 16) -> PicoGPT:
    torch.manual_seed(0)
    return PicoGPT(GPTConfig(width=width), printable[:65], chi)


def time_step(contestant: str, batch: int = 32, width: int = 128) -> tuple[float, float]:
    """The first loss and the seconds of a step, for `baseline`, `pympo` or `dense`.

    Run it in a fresh process: the peak memory is the process's, and pympo tunes its allocator.
    """
    model = seeded_model(width, chi=None if contestant == "dense" else 16)
    windows = torch.randint(65, (batch, 257))
    batch_pair = windows[:, :-1], windows[:, 1:]
    if contestant == "baseline":
        step = partial(Baseline(model, PAPER).step, *batch_pair)
    else:
        keep_freed_memory()
        step = partial(Trainer(model, PAPER, NextToken()).step, in_passes(batch_pair, rows=8))
    return step().loss.item(), turn(step, seconds=6)


def measure() -> dict[str, Any]:
    turns: dict[str, list[Any]] = {"baseline": [], "pympo": []}
    for _ in range(3):
        for name, results in turns.items():
            results.append(in_fresh_process(time_step, name))
    losses = [loss for results in turns.values() for (loss, _), _ in results]
    if max(losses) - min(losses) > 1e-5:
        raise PympoError(f"The contestants' losses differ: {losses}")
    return {
        "step": {name: min(s for (_, s), _ in results) for name, results in turns.items()},
        "peak": {name: min(peak for _, peak in results) for name, results in turns.items()},
        "within": _time_sampling(prompt_length=1, count=256),
        "past": _time_sampling(prompt_length=256, count=64),
    }


def _time_sampling(prompt_length: int, count: int) -> dict[str, float]:
    """Seconds per token of greedy text."""
    model = seeded_model()
    baseline, prompt = Baseline(model, PAPER), torch.randint(65, (prompt_length,)).tolist()
    calls = {
        "baseline": lambda: baseline.greedy(prompt, count),
        "pympo": lambda: list(sample(model, prompt, count, temperature=0)),
    }
    if calls["baseline"]() != calls["pympo"]():
        raise PympoError("The contestants' greedy texts differ.")
    return {name: seconds / count for name, seconds in race(calls, rounds=3, seconds=1).items()}


def megabytes(size: float) -> str:
    return f"{size / 1e6:,.0f} MB"


def render(results: dict[str, Any], folder: Path) -> dict[str, str]:
    def rate(seconds: float) -> str:
        return f"{1 / seconds:,.0f} tokens/s"

    rows = []
    for key, label, show in (
        ("step", "Training step, 32 × 256 tokens", lambda seconds: f"{seconds:.2f} s"),
        ("peak", "Its peak memory, whole process", megabytes),
        ("within", "Sampling the first 256 tokens", rate),
        ("past", "Sampling past the context", rate),
    ):
        baseline, ours = results[key]["baseline"], results[key]["pympo"]
        rows.append([label, show(baseline), show(ours), f"{baseline / ours:.2f}×"])
    return {"model": table(["", "Baseline", "pympo", "Gain"], rows)}
