# TT-SVD and rounding. Both work in Float64, and truncate as pympo does.

"""
Splits off one site after another, and keeps account of what it discards. Bond k keeps at most
`caps[k]` singular values, and none that are rounding noise. The whole sweep may discard a squared
weight of `budget`, and each bond may spend an equal share of what the earlier ones left.
"""
mutable struct Truncation
    caps::Vector{Int}
    budget::Float64
    noise::Float64
    discarded::Float64
    singular_values::Vector{Vector{Float64}}
end

"For the `L` sites of a matrix that has this Frobenius `norm` and came as `T`."
function Truncation(T::Type, L, norm; chi, tol)
    chi, tol = something(chi, typemax(Int)), something(tol, 0)
    is_count(chi) || are_counts(chi) && length(chi) == L - 1 ||
        refuse("chi", "an integer from 1 up, or one for each of the $(L - 1) bonds", chi)
    require_nonnegative("tol", tol)
    caps = chi isa Integer ? fill(Int(chi), L - 1) : Int[cap for cap in chi]
    Truncation(caps, (tol * norm)^2, min(eps(T), eps(Float32)), 0, [])
end

"M ≈ U R, where U has orthonormal columns and R = diag(s) Vᵀ."
function split!(truncation::Truncation, M::Matrix{Float64})
    U, s, Vt = LAPACK.gesdd!('S', copy(M))
    push!(truncation.singular_values, s)
    bond, caps = length(truncation.singular_values), truncation.caps
    share = max(0, truncation.budget - truncation.discarded) / (length(caps) - bond + 1)
    noise = s[1] * max(truncation.noise, eps() * maximum(size(M)))
    r, lost = length(s), 0.0
    while r > 1 && (r > caps[bond] || s[r] ≤ noise || lost + s[r]^2 ≤ share)
        r, lost = r - 1, lost + s[r]^2
    end
    truncation.discarded += lost
    U[:, 1:r], [s[k] * Vt[k, n] for k in 1:r, n in axes(Vt, 2)]
end

"""
    tt_svd(W, out_modes, in_modes; chi, tol) -> MPO

The TT-SVD of `W` (Oseledets 2011). `chi` caps the bonds, as one number or one for each bond, and
`tol` picks small bonds with ‖W − Ŵ‖ ≤ tol ‖W‖. With both, the cap wins; with neither, the result is
exact. Modes that multiply to more than `size(W)` pad it with zeros.

    A = tt_svd(randn(512, 128), (8, 8, 8), (4, 4, 8); chi = 16)
"""
tt_svd(W, out_modes, in_modes; chi = nothing, tol = nothing) =
    decompose(W, out_modes, in_modes; chi, tol).mpo

"""
    decompose(W, out_modes, in_modes; chi, tol) -> (; mpo, singular_values, error_bound)

`tt_svd`, with the singular values of each unfolding and the bound √(Σ σ²) over those discarded.
"""
function decompose(W, out_modes, in_modes; chi = nothing, tol = nothing)
    W isa AbstractMatrix{<:Real} || refuse("W", "a real matrix", typeof(W))
    for (name, modes) in ("out_modes" => out_modes, "in_modes" => in_modes)
        are_counts(modes) && !isempty(modes) || refuse(name, "a list of integers from 1 up", modes)
    end
    T, out, into = float(eltype(W)), collect(Int, out_modes), collect(Int, in_modes)
    length(out) == length(into) && size(W, 1) ≤ prod(out) && size(W, 2) ≤ prod(into) ||
        throw(DimensionMismatch("out_modes $out and in_modes $into hold no $(size(W)) matrix"))
    R = zeros(prod(out), prod(into))
    R[1:size(W, 1), 1:size(W, 2)] = W
    all(isfinite, R) || throw(ArgumentError("W holds NaN or infinite values"))
    truncation = Truncation(T, length(out), BLAS.nrm2(R); chi, tol)
    mpo = MPO{T}(MPO{Float64}(split_sites(R, out, into, truncation), size(W)))
    (; mpo, singular_values = truncation.singular_values, error_bound = √truncation.discarded)
end

function split_sites(R::Matrix{Float64}, out, into, truncation)
    cores, a, (I, J) = Array{Float64,4}[], 1, size(R)
    for site in 1:length(out)-1
        i, j = out[site], into[site]
        I, J = I ÷ i, J ÷ j  # the modes of the later sites, which are the less significant
        unfolding = permuted(R, (a, I, i, J, j, 1), (1, 3, 5, 2, 4, 6), (a * i * j, I * J))
        U, R = split!(truncation, unfolding)
        push!(cores, reshape(U, a, i, j, :))
        a = size(U, 2)
    end
    push!(cores, reshape(R, a, I, J, 1))
end

"""
    round_mpo(A::MPO; chi, tol) -> MPO

Shrink the bonds of `A` without forming its matrix. The result is that of `tt_svd` on the
contraction of the cores, padding included. With neither argument, only redundant bonds go.

    round_mpo(A + B; tol = 1e-6)
"""
round_mpo(A::MPO; chi = nothing, tol = nothing) = first(rounding(A, chi, tol))

function rounding(A::MPO{T}, chi, tol) where {T}
    all(core -> all(isfinite, core), A.cores) ||
        throw(ArgumentError("A holds NaN or infinite values"))
    cores = right_canonical(A)
    whole = size(A) == padded_size(A.cores) ? BLAS.nrm2(cores[1]) : norm(MPO{Float64}(A))
    truncation = Truncation(T, length(cores), whole; chi, tol)
    for site in 1:length(cores)-1
        (a, i, j, b), next = size(cores[site]), cores[site+1]
        U, R = split!(truncation, reshape(cores[site], :, b))
        cores[site] = reshape(U, a, i, j, :)
        cores[site+1] = reshape(times(R, reshape(next, b, :)), :, size(next)[2:4]...)
    end
    MPO{T}(MPO{Float64}(cores, size(A))), truncation.singular_values
end

"""
    bond_spectra(A::MPO) -> Vector{Vector{Float64}}

For each bond, the falling singular values (Schmidt values) of the matrix cut at that bond.
"""
bond_spectra(A::MPO) = last(rounding(A, nothing, nothing))

"""
    bond_entropies(A::MPO) -> Vector{Float64}

For each bond, the entanglement entropy −Σ p ln p in nats, where p = σ² / Σ σ². It lies between 0,
for a Kronecker product or the zero matrix, and ln χ.
"""
bond_entropies(A::MPO) = Float64[entropy(s) for s in bond_spectra(A)]

function entropy(singular_values)
    total, nats = sum(abs2, singular_values), 0.0
    for s in singular_values
        p = s^2 / total
        p > 0 && (nats -= p * log(p))
    end
    nats
end
