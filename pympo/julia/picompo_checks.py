"""The checks against PicoMPO.jl: TT-SVD, the algebra of MPOs, files, and its forward pass."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from pympo.julia.models import GREEDY_TOKENS, exported, greedy_prompt, random_batch, to_julia
from pympo.julia.picogpt_checks import has_mpo_layers
from pympo.julia.reference import Reference
from pympo.julia.report import TOLERANCE, Check, count_unequal, largest_difference, tolerance_at
from pympo.nn.entanglement import bond_entropies
from pympo.picogpt.files.julia_names import dense_weights, weight_table
from pympo.picogpt.files.mpo_file import mpo_tensors
from pympo.picogpt.files.native import StoredModel
from pympo.picogpt.files.store import read_model
from pympo.picogpt.model import PicoGPT
from pympo.picogpt.sampling import generate
from pympo.tensor.canonical import round_mpo
from pympo.tensor.contraction import to_matrix
from pympo.tensor.decompose import decompose
from pympo.tensor.layout import PAPER_MODES, Layout, choose_layout

NAME = "PicoMPO.jl"
# Singular vectors, and so truncations, move by the rounding error over the gap in the spectrum.
_TOLERANCES = {
    **dict.fromkeys(["bonds", "rounding's bonds"], 0.0),
    **dict.fromkeys(["contracted matrix", "cores, signs fixed", "rounding's matrix"], 1e-10),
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
    """Julia's results from the cores against dense arithmetic, and its rounding against pympo's.

    The MPOs are square and padded, with random numbers in the padding, as after training.
    """
    generator, size, modes, factor = np.random.default_rng(0), 57, (3, 4, 5), -1.5
    layout = Layout(size, size, modes, modes)
    a, b = (
        [torch.from_numpy(generator.normal(size=shape)) / 3 for shape in layout.core_shapes(bonds)]
        for bonds in ((5, 7), (4, 3))
    )
    A, B = (to_matrix(cores, (size, size)) for cores in (a, b))
    rounded = [round_mpo(a, chi=3), round_mpo(a, tol=0.5)]
    theirs = dict(julia.call("algebra", size, factor, 3, 0.5, *a, *b))
    ours = {
        "scaling": factor * A,
        "sum and difference": [A + B, A - B],
        "product": A @ B,
        "A' * X": A.T @ B,
        "norm and dot": np.array([A.norm(), (A * B).sum()]),
        "rounding's bonds": [np.array([len(core) for core in cores[1:]]) for cores in rounded],
        "rounding's matrix": [to_matrix(cores, (size, size)) for cores in rounded],
        "bond entropies": np.array(bond_entropies(a)),
    }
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
    """Export a float64 model, load it in Julia, write it back, and load that here."""
    with exported(StoredModel(model)) as path:
        back = path.with_name("back")
        theirs = dict(julia.call("read_and_write_back", str(path), str(back)))
        returned = read_model(back).model
    weights, table = dense_weights(model), weight_table(model.config)
    difference = largest_difference(
        [weight.to_julia(weights[weight.name]) for weight in table],
        [theirs[weight.julia_names["0.2"]] for weight in table],
    )
    yield Check("MPO file: weights as Julia contracts them", NAME, difference, TOLERANCE)
    sent = mpo_tensors(model)
    tensors, difference = returned.state_dict(), np.inf
    same_sizes = (returned.config, returned.alphabet) == (model.config, model.alphabet)
    if same_sizes and tensors.keys() == sent.keys():
        difference = largest_difference(list(sent.values()), [tensors[name] for name in sent])
    yield Check("MPO file: written back and loaded here", NAME, difference, 0)
