"""The device against the CPU. A check gives a relative error, which its tolerance bounds."""

import runpy
import signal
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from click.testing import CliRunner
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

import pympo
from benchmarks.command import ROOT
from benchmarks.gpu.bench import TINY_PICOGPT, Bench
from pympo.cli import main
from pympo.training.objectives import divergence

CPU = torch.device("cpu")
SHIPPED = "shakespeare-tiny"
TOKENS = torch.arange(48).view(2, 24)


def relative_error(found: Tensor, expected: Tensor) -> float:
    found, expected = (each.detach().cpu().double() for each in (found, expected))
    return float((found - expected).norm() / expected.norm())


def against_cpu(work: Callable[..., Tensor], bench: Bench, **options: Any) -> float:
    """`work(bench, device)` writes under `out`, which is a folder of its own for each device."""
    found, expected = (
        work(bench, device, Path(out), **options)
        for device, out in ((bench.device, "found"), (CPU, "expected"))
    )
    return relative_error(found, expected)


def formats(bench: Bench) -> float:
    """The largest error in any format's product, rows, matrix or gradients, on either path."""
    errors: list[float] = []
    for make in runpy.run_path(str(ROOT / "tests" / "format_examples.py"))["EXAMPLES"].values():
        form, x = make(40, 24), torch.randn(300, 24)
        for form.path in ("direct", "dense"):
            results = []
            for device in (bench.device, CPU):
                copy, rows = deepcopy(form).to(device), x.to(device).requires_grad_()
                outputs = [copy.multiply(rows), copy.rows(TOKENS[0].to(device)), copy.matrix()]
                leaves = [rows, *(p for p in copy.parameters() if p.requires_grad and p.numel())]
                loss = torch.stack([output.sin().sum() for output in outputs]).sum()
                results.append([*outputs, *torch.autograd.grad(loss, leaves)])
            errors += map(relative_error, *results)
    return float(torch.tensor(errors).max())  # which, unlike Python's, keeps a NaN


def _train(bench: Bench, device: torch.device, out: Path, **options: Any) -> Tensor:
    """The loss of each step, and the validation loss."""
    losses: list[float] = []
    steps = 6 if bench.tiny else 120  # with a budget, the bonds then change every sixth step
    settings: dict[str, Any] = {"steps": steps, "batch_size": 8, **TINY_PICOGPT, **options}
    if "teacher" in options:
        settings["teacher"] = pympo.train(
            4, data=bench.text(), steps=6, out=out / "teacher", device=CPU, **TINY_PICOGPT
        ).folder
    run = pympo.train(
        **settings,
        data=bench.text(),
        out=out,
        device=device,
        callback=lambda metrics: losses.append(metrics["train_loss"]),
    )
    return torch.tensor([*losses, run.score.loss])


def graph(bench: Bench, **options: Any) -> float:
    """A captured step against the same step launched kernel by kernel."""
    captured = _train(bench, bench.device, Path("graph"), compile=not bench.tiny, **options)
    return relative_error(captured, _train(bench, bench.device, Path("eager"), **options))


def resumed(bench: Bench, compile: bool) -> float:
    """The weights of the default model after an interruption, against those of an unbroken run."""

    def interrupt(metrics: dict[str, float]) -> None:
        if metrics["step"] == 5:
            signal.raise_signal(signal.SIGINT)

    sizes: dict[str, Any] = TINY_PICOGPT if bench.tiny else {}
    train = partial(pympo.train, 16, data=bench.text(), steps=20, save_every=5, **sizes)
    train = partial(train, device=bench.device, compile=compile and not bench.tiny)
    with suppress(KeyboardInterrupt):
        train(out="broken", callback=interrupt)
        raise pympo.PympoError("The signal did not stop the run.")
    runs = train(out="broken", resume=True), train(out="whole")
    return relative_error(*(parameters_to_vector(run.model.parameters()) for run in runs))


def _logits(model: nn.Module) -> Tensor:
    output = model(TOKENS.to(next(model.parameters()).device))
    return getattr(output, "logits", output).detach().cpu()


def _damage(small: nn.Module, original: str) -> Tensor:
    """Rounding may go otherwise on another device, so only the divergence has to be alike."""
    return divergence(_logits(small), _logits(pympo.load(original)))


def _compress(bench: Bench, device: torch.device, out: Path, **target: Any) -> Tensor:
    small = pympo.compress(
        bench.gpt2(), data=bench.text(), calibration_tokens=2048, out=out, device=device, **target
    )
    torch.testing.assert_close(_logits(pympo.load(out)), _logits(small), rtol=0, atol=0.01)
    return _damage(small, bench.gpt2())


def _heal(bench: Bench, device: torch.device, out: Path) -> Tensor:
    teacher = pympo.load(bench.gpt2(), device=device)
    student = pympo.compress(teacher, chi=8)
    return _damage(pympo.heal(student, teacher, [TOKENS], steps=8, checkpoint=out), bench.gpt2())


def _finetune(bench: Bench, device: torch.device, out: Path) -> Tensor:
    """What the adapter adds to the logits."""
    tuned = pympo.finetune(bench.gpt2(), bench.text(), chi=2, steps=4, out=out, device=device)
    return _logits(tuned) - _logits(pympo.load(bench.gpt2()))


def _evaluate(bench: Bench, device: torch.device, out: Path) -> Tensor:
    run = pympo.train(4, data=bench.text(), steps=2, out=out, device=CPU, **TINY_PICOGPT)
    scores = (
        pympo.evaluate(model, bench.text(), device=device) for model in (run.folder, bench.gpt2())
    )
    return torch.tensor([score.loss for score in scores])


def _generate(bench: Bench, device: torch.device, out: Path) -> Tensor:
    """The characters of seeded texts."""
    flags = f"--prompt the --tokens 12 --top-k 3 --seed 0 --device {device}".split()
    runs = [
        CliRunner().invoke(main, ["generate", model, *flags], catch_exceptions=False)
        for model in (SHIPPED, bench.gpt2())
    ]
    if failed := [run.output for run in runs if run.exit_code]:
        raise pympo.PympoError(failed[0])
    return torch.tensor([ord(character) for run in runs for character in run.stdout.ljust(200)])


def _exportable(bench: Bench, format: str) -> nn.Module:
    if format in ("picogpt", "mpo", "npz"):
        return pympo.load(SHIPPED)
    if format != "lora":
        return pympo.compress(pympo.load(bench.gpt2()), chi=8)
    model = pympo.add_adapter(pympo.load(bench.gpt2()), "shared", chi=2)
    for parameter in model.parameters():
        if parameter.requires_grad:
            nn.init.normal_(parameter, std=0.1)
    return model


def exported(bench: Bench, format: str) -> float:
    """A file that was written from the device, against the model on the CPU or that one's file."""
    model = _exportable(bench, format)
    path = pympo.export(deepcopy(model).to(bench.device), "found", format)
    if format in ("npz", "lora"):
        return relative_error(_numbers(path), _numbers(pympo.export(model, "expected", format)))
    if format == "onnx":
        return relative_error(_onnx_logits(path), _logits(model))
    return relative_error(_logits(pympo.load(path)), _logits(model))


def _numbers(path: Path) -> Tensor:
    arrays: Any = load_file(path / "adapter_model.safetensors") if path.is_dir() else np.load(path)
    parts = (np.asarray(arrays[name]).ravel() for name in sorted(arrays))
    return torch.from_numpy(np.concatenate([part for part in parts if part.dtype.kind == "f"]))


def _onnx_logits(folder: Path) -> Tensor:
    import onnxruntime

    session = onnxruntime.InferenceSession(folder / "model.onnx")
    rows, length = TOKENS.shape
    given = {
        "input_ids": TOKENS,
        "attention_mask": torch.ones_like(TOKENS),
        "position_ids": torch.arange(length).repeat(rows, 1),
    }
    feed = {  # the other inputs are the empty cache
        each.name: given[each.name]
        if each.name in given
        else torch.empty(rows, each.shape[1], 0, each.shape[3])
        for each in session.get_inputs()
    }
    return torch.from_numpy(session.run(["logits"], {n: t.numpy() for n, t in feed.items()})[0])


def _checked(
    check: Callable[..., float], tolerance: float, options: dict[str, Any], bench: Bench
) -> dict[str, Any]:
    if not (error := check(bench, **options)) <= tolerance:
        return {"failure": f"The error is {error:.2g}, and may be {tolerance}."}
    return {"error": error, "tolerance": tolerance}


def _check(
    check: Callable[..., float], tolerance: float, **options: Any
) -> Callable[[Bench], dict[str, Any]]:
    return partial(_checked, check, tolerance, options)


_RUNS: dict[str, dict[str, Any]] = {
    "tuned": {"chi": 4},
    "paper": {"chi": 4, "recipe": "paper"},
    "teacher": {"chi": 4, "teacher": True},
    "budget": {"budget": 3_000},
    "network": {"network": "shared"},
}
CHECKS = {
    "formats": _check(formats, 1e-4),
    **{f"train-{n}": _check(partial(against_cpu, _train), 0.01, **o) for n, o in _RUNS.items()},
    **{f"graph-{name}": _check(graph, 1e-6, **options) for name, options in _RUNS.items()},
    "resume": _check(resumed, 0, compile=False),
    "resume-graph": _check(resumed, 0, compile=True),
    "compress-size": _check(partial(against_cpu, _compress), 0.5, size="250kB"),
    "compress-budget": _check(partial(against_cpu, _compress), 0.5, budget=0.7),
    "heal": _check(partial(against_cpu, _heal), 0.1),
    "finetune": _check(partial(against_cpu, _finetune), 0.3),
    "evaluate": _check(partial(against_cpu, _evaluate), 1e-5),
    "generate": _check(partial(against_cpu, _generate), 0),
    **{
        f"export-{format}": _check(exported, 1e-4, format=format)
        for format in ("picogpt", "mpo", "npz", "hf", "hf-compact", "lora", "onnx")
    },
}
"""The runs of `tuned` and `finetune` may compute in bfloat16, on one device or on both."""
