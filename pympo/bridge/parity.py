"""Which checks `pympo parity` runs."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cache, partial

from pympo.bridge import picompo, recorded
from pympo.bridge.checkout import PINNED, Checkout
from pympo.bridge.checks import Check
from pympo.bridge.live import Reference, dense_and_mpo
from pympo.bridge.transport import Julia, JuliaError
from pympo.errors import PympoError
from pympo.gpt.model import PicoGPT

Group = tuple[str, str, Callable[[], Iterable[Check]]]
"""What is checked, against what, and the function that does it."""


@dataclass
class Report:
    transport: str | None = None
    julia_version: str | None = None
    checks: list[Check] = field(default_factory=list)

    @property
    def passed(self) -> bool:
        return bool(self.checks) and all(check.status == "passed" for check in self.checks)


def run_parity(
    model: PicoGPT | None, checkout: Checkout | None, start: Callable[[], Julia]
) -> Report:
    """Check `model`, or else the recorded one. A group that cannot run is reported as not run."""
    report = Report()
    with ExitStack() as stack:
        try:
            worker = stack.enter_context(start())
            report.transport, report.julia_version = worker.transport, worker.version
        except JuliaError as error:
            failure = error

        def julia() -> Julia:
            if report.transport is None:
                raise failure
            return worker

        for name, against, run in _groups(model or recorded.recorded_model(), checkout, julia):
            try:
                report.checks += list(run())
            except PympoError as error:
                report.checks.append(Check(name, against, note=str(error)))
    return report


def _groups(
    model: PicoGPT, checkout: Checkout | None, julia: Callable[[], Julia]
) -> Iterator[Group]:
    dense, mpo = dense_and_mpo(model)
    if checkout is None:
        for generation in PINNED:
            yield "network", f"recorded {generation}", partial(recorded.check_network, generation)
    else:
        reference = cache(lambda: Reference(julia(), checkout))
        name = f"PicoGPT.jl {checkout.generation}"
        yield "dense network", name, lambda: reference().check_network(dense)
        yield "MPO network", name, lambda: reference().check_network(mpo)
    if checkout is not None and checkout.generation == "0.2":
        yield "AdamW steps", name, lambda: reference().check_training()
        yield "load_checkpoint", name, lambda: reference().check_checkpoint(mpo)
    else:  # generation 0.1 has neither AdamW nor checkpoints
        yield "AdamW steps", "recorded 0.2", recorded.check_training
        yield "PICOGPT1", "recorded 0.2", recorded.check_checkpoint
    yield "TT-SVD", picompo.NAME, lambda: picompo.check_tt_svd(julia())
    yield "MPO file", picompo.NAME, lambda: picompo.check_round_trip(julia(), mpo)
