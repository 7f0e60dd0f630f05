"""Tensor algebra on plain tensors.

An MPO is a sequence of cores A₁ … A_L, each shaped (left bond, out mode, in mode, right bond):

    W[(i₁ … i_L), (j₁ … j_L)] = A₁[:, i₁, j₁, :] ⋯ A_L[:, i_L, j_L, :]

Multi-indices are row-major, so site 1 is the most significant, and the two outer bonds are 1.

Start at mpo.py. Its class does sums and products with algebra.py, norms, rounding and spectra with
canonical.py, and products with dense tensors with contraction.py.
"""
