"""`parity`: every check of this port against Julia."""

import copy
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import partial

import torch

from pympo.errors import PympoError
from pympo.julia import picogpt_checks as picogpt
from pympo.julia import picompo_checks as picompo
from pympo.julia.checkout import PINNED, open_checkout
from pympo.julia.models import Model, differentiable, in_float64
from pympo.julia.picogpt_checks import has_mpo_layers
from pympo.julia.reference import Reference
from pympo.julia.report import Check, ParityReport
from pympo.julia.transport import JuliaError
from pympo.nn.conversion import decompose_layers
from pympo.picogpt.files.julia_names import dense_weights
from pympo.picogpt.model import PicoGPT
from pympo.system.progress import Progress, showing, track

Group = tuple[str, str, Callable[[], Iterable[Check]]]
"""What is checked, against what, and the function that does it."""


def parity(
    model: Model | None = None,
    reference: Reference | str | os.PathLike[str] | None = None,
    *,
    transport: str = "auto",
    timeout: float = 900,
    progress: Progress = None,
) -> ParityReport:
    """Check pympo against PicoGPT.jl and PicoMPO.jl, and return the table of `pympo parity`.

    Args:
        model: A `PicoGPT` or its path. The default is the small one of the recorded vectors.
        reference: An open `Reference`, which is left open, or a checkout of PicoGPT.jl as
            `Reference` takes it. Without one, vectors recorded from PicoGPT.jl check pympo's code,
            and `model` itself runs only in PicoMPO.jl, which is pympo's own Julia code.
        transport: "auto", "juliacall" or "subprocess".
        timeout: The seconds allowed for Julia's start, and for each call.
        progress: Whether to show progress, or a tqdm-like callable.

    Returns:
        A report that prints as a table, with `passed`, `checks`, `problems` and `to_dict()`. A
        check that cannot run, as when Julia is missing, is reported as not run and does not pass.

    >>> import pympo
    >>> report = pympo.parity()  # or pympo.parity("runs/first", reference="upstream")
    >>> report.passed, report.checks[1].name, report.checks[1].against
    (True, 'dense: logits', 'recorded 0.1')
    """
    with ExitStack() as stack:
        for context in (showing(progress), differentiable(), torch.random.fork_rng(devices=[])):
            stack.enter_context(context)
        report = ParityReport(model=_name(model))
        model = picogpt.recorded_model() if model is None else in_float64(model)

        started: Reference | JuliaError
        if isinstance(reference, Reference):
            started, report.checkout = reference, reference.checkout
        else:
            report.checkout = None if reference is None else open_checkout(reference)
            folder = report.checkout.folder if report.checkout else None
            try:
                started = stack.enter_context(
                    Reference(folder, transport=transport, timeout=timeout)
                )
            except JuliaError as error:
                started = error
        if isinstance(started, Reference):
            report.transport, report.julia_version = started.transport, started.julia_version
            report.fallback = started.fallback

        def julia() -> Reference:
            if isinstance(started, JuliaError):
                raise started
            return started

        generation = report.checkout.generation if report.checkout else None
        for name, against, run in track(list(_groups(model, generation, julia)), "Checking"):
            try:
                report.checks += list(run())
            except PympoError as error:
                report.checks.append(Check(name, against, note=str(error)))
    return report


def _name(model: Model | None) -> str | None:
    if isinstance(model, str | os.PathLike):
        return os.fspath(model)
    return None if model is None else "the one given"


def _groups(
    model: PicoGPT, generation: str | None, julia: Callable[[], Reference]
) -> Iterator[Group]:
    """A float64 model is checked contracted, and with MPOs, by TT-SVD if it has none."""
    weights = copy.deepcopy(dense_weights(model))
    dense, mpo = PicoGPT.from_state_dict(model.config, model.alphabet, weights), model
    if not has_mpo_layers(mpo):
        decompose_layers(mpo, chi=8)

    name = picogpt.name_of(generation)
    if generation is None:
        for pinned in PINNED:
            yield "network", f"recorded {pinned}", partial(picogpt.check_recorded_network, pinned)
    else:
        yield "dense network", name, lambda: picogpt.check_live_network(julia(), dense)
        yield "MPO network", name, lambda: picogpt.check_live_network(julia(), mpo)
    if generation == "0.2":
        yield "AdamW steps", name, lambda: picogpt.check_live_training(julia())
        yield "load_checkpoint", name, lambda: picogpt.check_live_checkpoint(julia(), mpo)
    else:  # generation 0.1 has neither AdamW nor checkpoints
        yield "AdamW steps", "recorded 0.2", picogpt.check_recorded_training
        yield "PICOGPT1", "recorded 0.2", picogpt.check_recorded_checkpoint
    yield "TT-SVD", picompo.NAME, lambda: picompo.check_tt_svd(julia())
    yield "MPO algebra", picompo.NAME, lambda: picompo.check_algebra(julia())
    yield "MPO file", picompo.NAME, lambda: picompo.check_round_trip(julia(), mpo)
    yield "dense network", picompo.NAME, lambda: picompo.check_network(julia(), dense)
    yield "MPO network", picompo.NAME, lambda: picompo.check_network(julia(), mpo)
    yield "rounded weights", picompo.NAME, lambda: picompo.check_rounded_weights(julia())
