"""The record attempt: the best model with MPO layers and at most 191,872 parameters.

    python scripts/record.py search   # the candidates, at a quarter of the scale
    python scripts/record.py final    # the winner and its dense rival, at full scale

The same call again resumes, and two calls at once share the runs. The search never sees the
validation text.
"""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from narrowing import halved
from stages import CPU, QUARTER_TASK, run_stage, stage_command, train_each

import pympo
from pympo.text.corpus import read_corpus
from pympo.text.scoring import tokens_per_pass
from pympo.text.windows import split, spread_batches

CALIBRATION_TOKENS = 32_768  # as in `pympo compress`


@dataclass(frozen=True)
class Candidate:
    options: dict[str, Any]
    """Of `pympo.train`. They override those of the stage."""
    taught: bool = True
    start_chi: int | None = None
    """Start from the teacher, compressed by ALS to this bond."""
    start_mlp_width: int | None = None
    """Start from the teacher, cut to half its width and to this width of the MLP."""

    def given(self, **options: Any) -> "Candidate":
        return replace(self, options=self.options | options)


@dataclass(frozen=True)
class Stage:
    options: dict[str, Any]
    candidates: dict[str, Candidate]
    """The first is the teacher."""


_RANDOM = Candidate({})
_DENSE = Candidate({"dense": True})
_NARROW = _DENSE.given(width=30, mlp_width=117)
_PRUNED = Candidate({"budget": 47_968}, start_chi=28)
_HALVED = Candidate({"width": 32}, start_mlp_width=101)
SEARCH = Stage(
    QUARTER_TASK | {"width": 64, "weight_decay": 0.2},
    {
        "teacher": replace(_DENSE.given(weight_decay=1.2), taught=False),
        "paper-layout": _RANDOM.given(chi=9),
        "narrower": _RANDOM.given(chi=16, width=40),
        "wider": _RANDOM.given(chi=7, width=80),
        "deeper": _RANDOM.given(chi=8, width=48, layers=6),
        "three-sites": _RANDOM.given(chi=8, sites=3, mlp_width=288),
        "mlp-only": _RANDOM.given(chi=13, width=36, mlp_width=256, target="mlp.*"),
        "pruned": _RANDOM.given(chi=28, budget=47_968),
        "inherited": _PRUNED,
        "inherited-faster": _PRUNED.given(lr=0.012),
        "inherited-slower": _PRUNED.given(lr=0.003),
        "inherited-less-decay": _PRUNED.given(weight_decay=0.05),
        "inherited-longer": _PRUNED.given(lr=0.012, steps=4000, weight_decay=0.1),
        "dense-untaught": replace(_NARROW, taught=False),
        "dense": _NARROW,
        "dense-deeper": _DENSE.given(width=24, mlp_width=101, layers=6),
        "dense-shallower": _DENSE.given(width=34, mlp_width=139, layers=3),
        "dense-inherited": _HALVED,
        "dense-inherited-faster": _HALVED.given(lr=0.012),
        "dense-inherited-slower": _HALVED.given(lr=0.003),
        "dense-inherited-less-decay": _HALVED.given(weight_decay=0.05),
    },
)
_LONGER = {"steps": 16_000, "weight_decay": 0.025}
FINAL = Stage(
    {},
    {
        "teacher": replace(_DENSE, taught=False),
        "mpo": Candidate({"budget": 191_872, **_LONGER}, start_chi=32),
        "dense": Candidate({"lr": 0.003, **_LONGER}, start_mlp_width=223),
    },
)


def attempt(stage: Stage, data: str, out: Path) -> list[str]:
    """Train what is left of a stage. Returns the names of the runs that did not end."""

    def options_of(name: str) -> dict[str, Any]:
        candidate, teacher = stage.candidates[name], out / "teacher"
        origins = {"start_from": _start(candidate, teacher, data)}
        return (
            stage.options
            | candidate.options
            | origins
            | {"teacher": teacher if candidate.taught else None}
        )

    if train_each(["teacher"], options_of, data, out):
        return list(stage.candidates)
    return train_each(stage.candidates, options_of, data, out)


def _start(candidate: Candidate, teacher: Path, data: str) -> Path | None:
    """The model that a candidate inherits from the teacher. Candidates share it."""
    chi, mlp_width = candidate.start_chi, candidate.start_mlp_width
    if not (chi or mlp_width):
        return None
    path = teacher.with_name(f"teacher-{f'chi{chi}' if chi else f'mlp{mlp_width}'}.safetensors")
    if not path.exists():
        model = pympo.load(teacher)
        text, _ = split(read_corpus(data).tokens(model.alphabet))
        at_once = CALIBRATION_TOKENS if mlp_width else tokens_per_pass(CPU)
        batches = spread_batches(text, model.config.context, CALIBRATION_TOKENS, at_once)
        if mlp_width:
            pympo.save(halved(model, mlp_width, *batches), path)
        else:
            pympo.save(pympo.compress(model, chi=chi, calibration=batches), path)
    return path


@stage_command("record", "Train the candidates for the record, or the final pair.")
def main(stage: str, out: Path) -> None:
    run_stage(stage, out, partial(attempt, SEARCH if stage == "search" else FINAL))


if __name__ == "__main__":
    main()
