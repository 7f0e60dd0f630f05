"""The summary of the GPU's results."""

from collections.abc import Callable
from typing import Any

from benchmarks.report import duration, table


def failures(results: dict[str, Any]) -> dict[str, str]:
    return {name: job["failure"] for name, job in results["jobs"].items() if "failure" in job}


def _run(job: dict[str, Any]) -> str:
    on_cpu = (
        "on another corpus than the CPU's"
        if job["cpu_loss"] is None
        else f"against the CPU's {job['cpu_loss']:.3f}"
    )
    return f"{_seconds(job)}, to a loss of {job['loss']:.3f} {on_cpu}"


def _seconds(job: dict[str, Any]) -> str:
    return duration(job["seconds"])


def _step(job: dict[str, Any]) -> str:
    eager, graph = (
        f"{duration(job[name])} ({job['baseline'] / job[name]:.1f}×)" for name in ("eager", "graph")
    )
    return (
        f"{eager}, or {graph} with `--compile`, against the baseline's {duration(job['baseline'])}"
    )


def _layers(job: dict[str, Any]) -> str:
    fitted = ", ".join(f"{name}={factor}" for name, factor in job["fitted"].items())
    slowdown = job["slowdown"]
    return f"{slowdown['present']:.2f}×, or {slowdown['fitted']:.2f}× with `CostModel({fitted})`"


_ROWS: dict[str, tuple[str, Callable[[dict[str, Any]], str]]] = {
    "time-train": ("`pympo train --chi 16`", _run),
    "time-train-graph": ("The same with `--compile`", _run),
    "time-paper-step": ("The `paper` recipe's step", _step),
    "time-sweep-graph": ("`pympo sweep --preset paper --compile`", _seconds),
    "time-compress": ("A model of GPT-2's shapes to `--size 60MB`", _seconds),
    "time-layers": ("A layer's chosen path over its faster one, on average", _layers),
}


def render(results: dict[str, Any]) -> str:
    jobs, failed = results["jobs"], failures(results)
    checks = [name for name in jobs if name not in _ROWS]
    passed = sum(name not in failed for name in checks)
    rows = [["Checks against the CPU", f"{passed} of {len(checks)} pass"]]
    rows += [
        [label, show(jobs[name])]
        for name, (label, show) in _ROWS.items()
        if name in jobs and name not in failed
    ]
    rows += [[f"Failed: `{name}`", cause.replace("|", "/")] for name, cause in failed.items()]
    return table(["Work", results["card"]], rows)
