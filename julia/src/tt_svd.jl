"""
    tt_svd(W, out_modes, in_modes; chi, tol) -> MPO

The TT-SVD of `W` (Algorithm 1 of the paper). `chi` caps the bonds, as one number or a vector, and
`tol` picks small bonds with ‖W − Ŵ‖ ≤ tol ‖W‖. With both, the cap wins; with neither, the result is
exact. Modes that multiply to more than `size(W)` pad it with zeros.
"""
tt_svd(W, out_modes, in_modes; options...) = decompose(W, out_modes, in_modes; options...).mpo

"""
    decompose(W, out_modes, in_modes; chi, tol) -> (; mpo, singular_values, error_bound)

`tt_svd`, with the singular values of each unfolding and the bound √(Σ σ²) over those discarded.
"""
function decompose(W::AbstractMatrix{<:Real}, out_modes, in_modes; chi = typemax(Int), tol = 0)
    all(chi .≥ 1) && tol ≥ 0 || throw(ArgumentError("chi must be at least 1, and tol at least 0"))
    all(isfinite, W) || throw(ArgumentError("W holds NaN or infinite values"))
    T, L = float(eltype(W)), length(out_modes)
    caps = zeros(Int, L - 1) .+ chi
    R = interleave(Float64.(W), out_modes, in_modes)
    budget, discarded, left = (tol * norm(R))^2, 0.0, 1
    cores, singular_values = Array{T,4}[], Vector{Float64}[]
    for l in 1:L-1
        M = reshape(R, left * out_modes[l] * in_modes[l], :)
        U, s, V = svd(M)
        tails = reverse(cumsum(reverse(s .^ 2)))  # tails[r] is lost by keeping fewer than r values
        share = max(0, budget - discarded) / (L - l)
        noise = s[1] * max(min(eps(T), eps(Float32)), eps() * maximum(size(M)))
        r = clamp(count((tails .> share) .& (s .> noise)), 1, caps[l])
        push!(cores, reshape(U[:, 1:r], left, out_modes[l], in_modes[l], r))
        push!(singular_values, s)
        discarded += sum(abs2, s[r+1:end])
        R, left = s[1:r] .* permutedims(V[:, 1:r]), r
    end
    push!(cores, reshape(R, left, out_modes[L], in_modes[L], 1))
    (; mpo = MPO(cores, size(W)), singular_values, error_bound = √discarded)
end

"(out, in) → (out₁, in₁, …, out_L, in_L), padded with zeros."
function interleave(W, out_modes, in_modes)
    L, padded = length(out_modes), (prod(out_modes), prod(in_modes))
    L == length(in_modes) && all(size(W) .≤ padded) ||
        throw(DimensionMismatch("modes $out_modes and $in_modes hold no $(size(W)) matrix"))
    split = reshape(pad(W, padded...), reverse(out_modes)..., reverse(in_modes)...)
    permutedims(split, [axis for l in L:-1:1 for axis in (l, L + l)])
end
