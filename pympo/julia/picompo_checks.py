"""The checks against PicoMPO.jl: TT-SVD, the algebra of MPOs, files, and its forward pass."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from pympo.julia.models import (
    GREEDY_TOKENS,
    exported,
    greedy_prompt,
    in_float64,
    random_batch,
    to_julia,
)
from pympo.julia.picogpt_checks import has_mpo_layers
from pympo.julia.reference import Reference
from pympo.julia.report import TOLERANCE, Check, count_unequal, largest_difference, tolerance_at
from pympo.julia.rounded_example import rounded_example
from pympo.nn.networked import network_in
from pympo.picogpt.files.julia_names import dense_weights, weight_table
from pympo.picogpt.files.native import StoredModel
from pympo.picogpt.files.store import read_model
from pympo.picogpt.model import PicoGPT
from pympo.picogpt.sampling import generate
from pympo.tensor.contraction import to_matrix
from pympo.tensor.decompose import decompose
from pympo.tensor.layout import PAPER_MODES, Layout, Modes, choose_layout
from pympo.tensor.mpo import MPO
from pympo.training.distillation import is_rounded

NAME = "PicoMPO.jl"
# Singular vectors, and so truncations, move by the rounding error over the gap in the spectrum.
_TOLERANCES = {
    **dict.fromkeys(["bonds", "rounding's bonds"], 0.0),
    **dict.fromkeys(["contracted matrix", "cores, signs fixed", "rounding's matrix"], 1e-10),
    "60 sites": 1e-10,
}


@dataclass(frozen=True)
class Case:
    layout: Layout
    chi: int
    tol: float = 0.0


_FOUR_SITES = Layout(120, 96, (2, 3, 4, 5), (4, 3, 4, 2))
CASES = {
    "paper's shapes": [
        Case(choose_layout(*shape), chi) for shape in PAPER_MODES for chi in (4, 8, 16, 32)
    ],
    "padded": [Case(choose_layout(67, 127), 8), Case(Layout(50, 23, (3, 4, 5), (4, 3, 2)), 6)],
    "four sites": [Case(_FOUR_SITES, 7), Case(_FOUR_SITES, 1_000, tol=0.5)],
}


def check_tt_svd(julia: Reference) -> Iterator[Check]:
    """The largest difference in each quantity over each group of `CASES`."""
    generator = np.random.default_rng(0)
    for group, cases in CASES.items():
        results = [_both_sides(julia, case, generator) for case in cases]
        for name in results[0]:
            difference = max(largest_difference(*result[name]) for result in results)
            tolerance = _TOLERANCES.get(name, TOLERANCE)
            yield Check(f"TT-SVD, {group}: {name}", NAME, difference, tolerance)


def _both_sides(julia: Reference, case: Case, generator: np.random.Generator) -> dict[str, Any]:
    layout = case.layout
    shape = layout.out_features, layout.in_features
    W = torch.from_numpy(generator.normal(size=shape) / shape[1] ** 0.5)
    X = torch.from_numpy(generator.normal(size=(shape[1], 3)))
    settings = layout.out_modes, layout.in_modes, case.chi, case.tol
    ours, theirs = decompose(W, *settings), julia.decompose(W, *settings)
    our_matrix, matrix = to_matrix(ours.cores, shape), julia.to_matrix(theirs.cores, shape)
    return {
        "singular values": (ours.singular_values, theirs.singular_values),
        "bonds": ([core.shape for core in ours.cores], [core.shape for core in theirs.cores]),
        "error and its bound": (
            [(W - our_matrix).norm(), ours.error_bound],
            [(W - matrix).norm(), theirs.error_bound],
        ),
        "contracted matrix": (our_matrix, matrix),
        "cores, signs fixed": (_fix_signs(ours.cores), _fix_signs(theirs.cores)),
        "A * x": (our_matrix @ X, julia.call("multiply", shape[0], X, *ours.cores)),
    }


def _fix_signs(tensors: list[torch.Tensor]) -> list[np.ndarray]:
    """The same MPO, with the largest entry of each left singular vector positive."""
    cores = [tensor.numpy() for tensor in tensors]
    for k in range(len(cores) - 1):
        vectors = cores[k].reshape(-1, cores[k].shape[-1])
        signs = np.sign(vectors[np.abs(vectors).argmax(0), range(vectors.shape[1])])
        cores[k], cores[k + 1] = cores[k] * signs, cores[k + 1] * signs[:, None, None, None]
    return cores


def check_algebra(julia: Reference) -> Iterator[Check]:
    """`pympo.MPO` against PicoMPO.jl's `MPO`, on a short chain and on one of 60 sites.

    The short MPOs are square and padded, with random numbers in the padding, as after training.
    """
    generator, size, factor, chi, tol = np.random.default_rng(0), 57, -1.5, 3, 0.5

    def random_mpo(size: int, modes: Modes, bond: int) -> MPO:
        shapes = Layout(size, size, modes, modes).core_shapes([bond] * (len(modes) - 1))
        A = MPO([generator.normal(size=shape) for shape in shapes], (size, size))
        return A / A.norm()

    A, B = (random_mpo(size, (3, 4, 5), bond) for bond in (7, 4))
    theirs = dict(julia.call("algebra", size, factor, chi, tol, *A.cores, *B.cores))
    rounded = [A.round(chi), A.round(tol=tol)]
    ours = {
        "scaling": (factor * A).to_matrix(),
        "sum and difference": [(A + B).to_matrix(), (A - B).to_matrix()],
        "product": (A @ B).to_matrix(),
        "A' * X": A.H @ B.to_matrix(),
        "norm and dot": torch.stack([(A - B).norm(), A.dot(B)]),
        "rounding's bonds": [np.array(each.bonds) for each in rounded],
        "rounding's matrix": [each.to_matrix() for each in rounded],
        "bond spectra": A.spectra(),
        "bond entropies": A.entropies(),
    }

    A, B = (random_mpo(2**60, (2,) * 60, bond) for bond in (3, 2))
    theirs["60 sites"] = julia.call("long_algebra", 2.0**30, 8, *A.cores, *B.cores)
    C = (2.0**30 * A.H @ B + A).round(8)  # the factor brings the product's norm near 1
    ours["60 sites"] = [C.norm(), C.dot(A), C.entropies()]
    for name, expected in ours.items():
        difference = largest_difference(expected, theirs[name])
        yield Check(f"MPO algebra: {name}", NAME, difference, _TOLERANCES.get(name, TOLERANCE))


def check_network(julia: Reference, model: PicoGPT) -> Iterator[Check]:
    """A float64 model in PicoMPO.jl's own forward pass and sampler, which need no checkout."""
    kind, inputs = "MPO" if has_mpo_layers(model) else "dense", random_batch(model.config)[0][:1]
    prompt = greedy_prompt(model, inputs)
    with exported(StoredModel(model)) as path:
        arguments = str(path), to_julia(model, inputs), prompt, GREEDY_TOKENS
        logits, text = julia.call("logits_and_greedy_text", *arguments)
    with torch.no_grad():
        difference = largest_difference(model(inputs), logits.T)
    yield Check(f"{kind}: logits", NAME, difference, tolerance_at(inputs.shape[1]))
    unequal = count_unequal(generate(model, prompt, GREEDY_TOKENS, temperature=0), text)
    yield Check(f"{kind}: greedy text past the context", NAME, unequal, 0)


def check_round_trip(julia: Reference, model: PicoGPT) -> Iterator[Check]:
    """Export a float64 model, load it in Julia, write it back, and load that here.

    Julia writes rounded weights and networks back as floats, so then the matrices are compared.
    """
    with exported(StoredModel(model)) as path:
        back = path.with_name("back")
        theirs = dict(julia.call("read_and_write_back", str(path), str(back)))
        sent, returned = read_model(path).model, read_model(back).model
    weights, table = dense_weights(model), weight_table(model.config)
    difference = largest_difference(
        [weight.to_julia(weights[weight.name]) for weight in table],
        [theirs[weight.julia_names["0.2"]] for weight in table],
    )
    yield Check("MPO file: weights as Julia contracts them", NAME, difference, TOLERANCE)
    is_decoded = is_rounded(model) or network_in(model) is not None
    before, after = (dense_weights(m) if is_decoded else m.state_dict() for m in (sent, returned))
    difference, tolerance = np.inf, TOLERANCE if is_decoded else 0
    same_sizes = (returned.config, returned.alphabet) == (model.config, model.alphabet)
    if same_sizes and before.keys() == after.keys():
        difference = largest_difference(list(before.values()), [after[name] for name in before])
    yield Check("MPO file: written back and loaded here", NAME, difference, tolerance)


def check_rounded_weights(julia: Reference) -> Iterator[Check]:
    """The checks of the file and of the forward pass, on every kind of rounded weight."""
    model = in_float64(rounded_example())
    for check in (*check_round_trip(julia, model), *check_network(julia, model)):
        yield replace(check, name=f"Rounded weights: {check.name.partition(': ')[2]}")
