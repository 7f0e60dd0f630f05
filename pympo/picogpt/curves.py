"""The plot of a run's learning curves."""

from io import BytesIO

import numpy as np
from matplotlib.figure import Figure

from pympo.training.monitor import Metrics

_BLUE, _VERMILION = "#0072B2", "#D55E00"  # from Okabe and Ito's colour-blind-safe set


def training_curve(history: list[Metrics], points: int) -> list[list[float]]:
    """The steps and the losses, each as means over at most so many equal stretches."""
    training = np.array([(m["step"], m["train_loss"]) for m in history]).reshape(-1, 2)
    stretches = np.array_split(training, min(len(training), points)) if history else []
    return np.array([stretch.mean(axis=0) for stretch in stretches]).reshape(-1, 2).T.tolist()


def plot_curves(history: list[Metrics]) -> bytes:
    """A PNG of the loss and of the validation accuracy against the step."""
    figure = Figure(figsize=(10, 4), layout="constrained")
    loss, accuracy = figure.subplots(1, 2, sharex=True)

    loss.plot(*training_curve(history, 200), color=_BLUE, label="training")

    scored = [m for m in history if "val_loss" in m]
    steps = [m["step"] for m in scored]
    loss.plot(steps, [m["val_loss"] for m in scored], ".-", color=_VERMILION, label="validation")
    accuracy.plot(steps, [100 * m["val_accuracy"] for m in scored], ".-", color=_VERMILION)

    loss.legend()
    for axes, label in ((loss, "loss (nats per token)"), (accuracy, "validation accuracy (%)")):
        axes.set(xlabel="step", ylabel=label)
        axes.grid(alpha=0.3)
    png = BytesIO()
    figure.savefig(png, format="png", dpi=120)
    return png.getvalue()
