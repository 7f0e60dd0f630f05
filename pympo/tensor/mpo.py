"""`MPO`: a matrix held as a chain of cores, with the arithmetic of a matrix."""

from collections.abc import Iterable, Sequence
from math import prod
from numbers import Number
from typing import Any, Self, overload

import numpy as np
import torch
from torch import Tensor

from pympo.errors import InputError
from pympo.system.devices import in_float64, require_memory
from pympo.tensor import canonical, contraction
from pympo.tensor.algebra import add_mpos, dot_mpos, multiply_mpos, projector, scale_mpo
from pympo.tensor.cores import as_cores, as_tensor, modes_of, whole
from pympo.tensor.decompose import split_sites
from pympo.tensor.diagram import brief, draw_chain
from pympo.tensor.layout import Chi, Layout, Modes, require_positive_integers
from pympo.tensor.truncation import require_tolerance

Array = Tensor | np.ndarray
Scalar = complex | np.number | Array


class MPO:
    """The matrix W[(i₁ … i_L), (j₁ … j_L)] = A₁[:, i₁, j₁, :] ⋯ A_L[:, i_L, j_L, :].

    `A + B`, `A - B`, `α * A`, `A / α` and `A @ B` are MPOs, and `A @ x` and `x @ A` are tensors.
    Sums add the bonds, products multiply them, and `round` shrinks them again. Only `to_matrix`
    forms W, and gradients flow through everything to the cores.

    Args:
        cores: Real or complex tensors or NumPy arrays, each (left bond, out, in, right bond).
            Tensors of one dtype are used as they are, without a copy.
        shape: The (rows, columns) of the top left corner that counts, if the modes are padded.

    Attributes:
        cores: The tuple of the L cores.
        shape: (rows, columns).
        out_modes, in_modes: The factors of the two sizes, one for each site.
        bonds: The sizes of the L − 1 inner bonds.
        dtype, device: Those of the cores.
        T, H: The transpose and the adjoint, whose cores are views of these.

    Example:
        >>> import torch, pympo
        >>> flip = pympo.MPO([torch.tensor([[0.0, 1.0], [1.0, 0.0]]).view(1, 2, 2, 1)] * 60)
        >>> flip + flip.H
        <MPO 2^60 × 2^60, 60 sites, bonds up to 2, 944 parameters, float32>
        >>> set((flip + flip.H).round().bonds), round(float((flip @ flip).norm() / 2**30), 6)
        ({1}, 1.0)
    """

    __array_ufunc__ = None  # so that NumPy leaves `array @ A` and `scalar * A` to this class

    def __init__(self, cores: "Iterable[Array] | MPO", shape: Sequence[int] | None = None) -> None:
        if isinstance(cores, MPO):
            shape, cores = cores.shape if shape is None else shape, cores.cores
        self._cores = tuple(as_cores(cores))
        out_modes, in_modes = modes_of(self._cores)
        if shape is None:
            shape = prod(out_modes), prod(in_modes)
        elif not isinstance(shape, Sequence) or len(shape) != 2:
            raise InputError(f"shape is (rows, columns), not {shape!r}.")
        require_positive_integers("shape", shape)
        self._layout = Layout(int(shape[0]), int(shape[1]), out_modes, in_modes)

    @classmethod
    def from_matrix(
        cls,
        W: Array,
        out_modes: Sequence[int],
        in_modes: Sequence[int],
        chi: Chi | None = None,
        tol: float | None = None,
    ) -> Self:
        """The MPO that `tt_svd` makes of W, with W's shape. Gradients flow back to W."""
        W = as_tensor(W)
        return cls(split_sites(W, out_modes, in_modes, chi, tol).cores, W.shape)

    def to_matrix(self) -> Tensor:
        """W as a dense tensor. It is refused if it cannot fit in memory."""
        self._require_memory(*self._padded_shape)
        return contraction.to_matrix(self._cores, self.shape)

    @property
    def cores(self) -> tuple[Tensor, ...]:
        return self._cores

    @property
    def shape(self) -> tuple[int, int]:
        return self._layout.out_features, self._layout.in_features

    @property
    def out_modes(self) -> Modes:
        return self._layout.out_modes

    @property
    def in_modes(self) -> Modes:
        return self._layout.in_modes

    @property
    def bonds(self) -> tuple[int, ...]:
        return tuple(core.shape[0] for core in self._cores[1:])

    @property
    def dtype(self) -> torch.dtype:
        return self._cores[0].dtype

    @property
    def device(self) -> torch.device:
        return self._cores[0].device

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """In another dtype or on another device, as by `Tensor.to`. Complex cores stay complex."""
        asked = torch.empty(0, dtype=torch.bool).to(*args, **kwargs).dtype
        if self.dtype.is_complex and asked.is_floating_point:
            raise InputError(
                "The real parts of complex cores are not those of the matrix; keep a complex "
                "dtype. (A + A.conj()) / 2 is the real part."
            )
        return type(self)([core.to(*args, **kwargs) for core in self._cores], self.shape)

    def detach(self) -> Self:
        """The same cores, without gradients."""
        return self._with(core.detach() for core in self._cores)

    def clone(self) -> Self:
        """Copies of the cores, which keep their values while a layer trains on."""
        return self._with(core.clone() for core in self._cores)

    def conj(self) -> Self:
        """The complex conjugate."""
        return self._with(core.conj() for core in self._cores)

    @property
    def T(self) -> Self:
        layout = Layout(*self.shape[::-1], self.in_modes, self.out_modes)
        return self._with((core.transpose(1, 2) for core in self._cores), layout)

    @property
    def H(self) -> Self:
        return self.T.conj()

    def __add__(self, other: "MPO") -> Self:
        if not isinstance(other, MPO):
            return NotImplemented
        self._require_same_layout(other)
        return self._with(add_mpos(*self._promoted(other)))

    def __radd__(self, zero: int) -> Self:
        """For the 0 with which `sum` starts."""
        return self if isinstance(zero, int) and zero == 0 else NotImplemented

    def __sub__(self, other: "MPO") -> Self:
        if not isinstance(other, MPO):
            return NotImplemented
        return self + other._with([-other._cores[0], *other._cores[1:]])

    def __neg__(self) -> Self:
        return self * -1

    def __mul__(self, factor: Scalar) -> Self:
        return self._with(scale_mpo(self._cores, _as_scalar(factor)))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Scalar) -> Self:
        return self._with(scale_mpo(self._cores, _as_scalar(divisor), divide=True))

    @overload
    def __matmul__(self, other: "MPO") -> Self: ...
    @overload
    def __matmul__(self, other: Array) -> Tensor: ...
    def __matmul__(self, other: "MPO | Array") -> Self | Tensor:
        if isinstance(other, Array):
            x = self._operand(other, axis=-2)
            return self._apply(x) if x.ndim == 1 else self._apply(x.mT).mT
        if not isinstance(other, MPO):
            return NotImplemented
        if (self.shape[1], self.in_modes) != (other.shape[0], other.out_modes):
            raise InputError(
                f"A @ B needs A's columns and in modes to be B's rows and out modes, but A is "
                f"{self._sizes()} and B is {other._sizes()}; build them with modes that match."
            )
        layout = Layout(self.shape[0], other.shape[1], self.out_modes, other.in_modes)
        return self._with(multiply_mpos(*self._without_padded_columns()._promoted(other)), layout)

    def __rmatmul__(self, other: Array) -> Tensor:
        if not isinstance(other, Array):
            return NotImplemented
        return self.T._apply(self.T._operand(other, axis=-1))

    def kron(self, other: "MPO") -> Self:
        """A ⊗ B: the sites of A, followed by those of B, which must not be padded."""
        if not isinstance(other, MPO) or other.shape != other._padded_shape:
            raise InputError("kron takes an MPO whose modes multiply to exactly its shape.")
        shape = self.shape[0] * other.shape[0], self.shape[1] * other.shape[1]
        return type(self)([core.clone() for each in self._promoted(other) for core in each], shape)

    def dot(self, other: "MPO") -> Tensor:
        """tr(Aᴴ B) = Σ conj(A[i, j]) B[i, j], in double precision."""
        if not isinstance(other, MPO):
            raise InputError(f"dot takes another MPO, not a {type(other).__name__}; use A @ x.")
        self._require_same_layout(other)
        return dot_mpos(*self._without_padding()._promoted(other))

    def norm(self) -> Tensor:
        """The Frobenius norm, in float64. ‖A − B‖ is accurate to about ε ‖A‖."""
        return canonical.norm(self._without_padding()._cores)

    def round(self, chi: Chi | None = None, tol: float | None = None) -> Self:
        """Shrink the bonds by TT-rounding. With neither argument, only redundant bonds go.

        Args:
            chi: The largest bond, or one limit for each bond.
            tol: The relative error allowed: ‖W − Ŵ‖_F ≤ tol · ‖W‖_F, unless `chi` cuts deeper.
        """
        require_tolerance(tol)
        if tol and self.shape != self._padded_shape:  # the padding is no part of ‖W‖
            with torch.no_grad():
                tol *= float((self.norm() / canonical.norm(self._cores)).nan_to_num())
        return self._with(canonical.round_cores(self._cores, chi, tol))

    def spectra(self) -> list[Tensor]:
        """The Schmidt values: for each bond, the falling singular values of the chain cut there."""
        return canonical.spectra(self._cores)

    def entropies(self) -> Tensor:
        """The entanglement entropy −Σ p ln p at each bond, with p = σ² / Σ σ², as (L − 1,)."""
        return canonical.entropies(self._cores)

    def __repr__(self) -> str:
        sites, parameters = len(self._cores), sum(core.numel() for core in self._cores)
        facts = [
            " × ".join(map(brief, self.shape)),
            f"{sites} sites, bonds up to {max(self.bonds)}" if sites > 1 else "1 site",
            f"{parameters:,} parameters",
            str(self.dtype).removeprefix("torch."),
        ]
        return f"<MPO {', '.join(facts)}{'' if self._cores[0].is_cpu else f' on {self.device}'}>"

    def _repr_html_(self) -> str:
        return draw_chain(repr(self)[1:-1], [core.shape for core in self._cores])

    def _with(self, cores: Iterable[Tensor], layout: Layout | None = None) -> Self:
        """An MPO of cores that are right by construction. Checks would take longer than a sum."""
        result = object.__new__(type(self))
        result._cores, result._layout = tuple(cores), layout or self._layout
        return result

    def _promoted(self, other: "MPO") -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        self._require_device(other.device)
        if self.dtype == other.dtype:
            return self._cores, other._cores
        dtype = torch.promote_types(self.dtype, other.dtype)
        return self.to(dtype)._cores, other.to(dtype)._cores

    def _operand(self, array: Array, axis: int) -> Tensor:
        """A vector or matrices, as for `torch.matmul`, whose `axis` meets this MPO's columns."""
        x = array if isinstance(array, Tensor) else as_tensor(array).to(self.device)
        self._require_device(x.device)
        if x.ndim == 0 or x.shape[max(axis, -x.ndim)] != self.shape[1]:
            raise InputError(
                f"An array of shape {tuple(x.shape)} does not fit this MPO; "
                f"the axis that is summed over must have size {brief(self.shape[1])}."
            )
        return x

    def _apply(self, x: Tensor) -> Tensor:
        """x Wᵀ, from (…, columns) to (…, rows)."""
        self._require_memory(max(self._padded_shape), x.numel() // x.shape[-1])
        dtype = torch.promote_types(self.dtype, x.dtype)
        cores = [core.to(dtype) for core in self._cores]
        return contraction.multiply(cores, x.to(dtype), None, self.shape[0], "direct")

    @property
    def _padded_shape(self) -> tuple[int, int]:
        return prod(self.out_modes), prod(self.in_modes)

    def _without_padded_columns(self) -> Self:
        """Training leaves arbitrary numbers in the padding, which a sum over modes would count."""
        if self.shape[1] == prod(self.in_modes):
            return self
        mask = projector(self.in_modes, self.shape[1], self._cores[0])
        return self._with(multiply_mpos(self._cores, mask))

    def _without_padding(self) -> Self:
        if self.shape == self._padded_shape:
            return self
        return self._without_padded_columns().T._without_padded_columns().T

    def _sizes(self) -> str:
        rows, columns = map(brief, self.shape)
        return f"{rows} × {columns} with modes {self.out_modes} × {self.in_modes}"

    def _require_same_layout(self, other: "MPO") -> None:
        if self._layout != other._layout:
            raise InputError(
                f"One MPO is {self._sizes()} and the other is {other._sizes()}; "
                "build them with the same shape and modes."
            )

    def _require_device(self, device: torch.device) -> None:
        if device != self.device:
            raise InputError(f"The operands are on {self.device} and {device}; move one with .to.")

    def _require_memory(self, rows: int, columns: int) -> None:
        require_memory(
            2 * rows * columns * self.dtype.itemsize,  # a contraction holds it twice
            self.device,
            f"A dense {brief(rows)} × {brief(columns)} matrix",
            "work with MPOs alone, where a vector is an MPO whose in modes are all 1",
        )


def _as_scalar(value: Any) -> Tensor:
    """In double precision. With no dimensions, it widens real cores only by making them complex."""
    if isinstance(value, Number):
        value = np.array(complex(value) if np.iscomplexobj(value) else float(value))  # type: ignore
    if not isinstance(value, Array) or value.ndim:
        raise InputError("* and / scale an MPO by one number; for a matrix product, use @.")
    return in_float64(as_tensor(value))


def to_matrix(cores: Iterable[Array] | MPO, shape: tuple[int, int] | None = None) -> Tensor:
    """Contract an MPO: W[(i₁ … i_L), (j₁ … j_L)] = A₁[:, i₁, j₁, :] ⋯ A_L[:, i_L, j_L, :].

    Args:
        cores: An `MPO`, or its cores, each shaped (left bond, out mode, in mode, right bond).
        shape: The (out, in) size to cut the result to, if the modes were padded.

    Returns:
        The (∏ out modes, ∏ in modes) matrix, or its top left corner of `shape`. Gradients flow
        back to the cores.

    Example:
        >>> import torch, pympo
        >>> W = torch.randn(15, 16)
        >>> cores = pympo.tt_svd(W, (4, 4), (4, 4))
        >>> torch.allclose(pympo.to_matrix(cores, W.shape), W, atol=1e-5)
        True
    """
    return MPO(cores, shape).to_matrix()


@overload
def round_mpo(cores: MPO, chi: Chi | None = None, tol: float | None = None) -> MPO: ...
@overload
def round_mpo(
    cores: Iterable[Array], chi: Chi | None = None, tol: float | None = None
) -> list[Tensor]: ...
def round_mpo(
    cores: Iterable[Array] | MPO, chi: Chi | None = None, tol: float | None = None
) -> list[Tensor] | MPO:
    """Shrink the bonds of an MPO by TT-rounding, without forming its matrix W.

    Args:
        cores: An `MPO`, or its cores, each shaped (left bond, out mode, in mode, right bond).
        chi: The largest bond, or one limit for each bond.
        tol: The relative error allowed: ‖W − Ŵ‖_F ≤ tol · ‖W‖_F, unless `chi` cuts deeper.

    Returns:
        What `tt_svd` would make of W, in the same dtype: an `MPO` for an `MPO`, and otherwise a
        list of cores. Gradients flow back to the given ones.

    Example:
        >>> import torch, pympo
        >>> cores = pympo.tt_svd(torch.randn(16, 16), (4, 4), (4, 4))
        >>> [tuple(core.shape) for core in pympo.round_mpo(cores, chi=3)]
        [(1, 4, 4, 3), (3, 4, 4, 1)]
    """
    rounded = MPO(cores).round(chi, tol)
    return rounded if isinstance(cores, MPO) else whole(rounded.cores)
