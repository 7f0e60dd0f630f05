# Products of an MPO with a dense matrix X of N columns.
#
# The chain is cut into groups of neighbouring sites. The cores of each group are merged, and the
# merged cores are applied to X one after another. Small groups suit a narrow X. For a wide X, one
# group of all sites is cheapest, which is to contract the matrix first.

"The time of an m × k by k × n product and of permuting its result, in multiply-adds."
product_cost(m, k, n) = m * k * n + 8k * (m + n) + 16m * n + 1e4

"""
    cheapest_cut(cores, N, transposed) -> (cost, groups)

The cheapest cut into groups for a sweep from the last site, over the cores or their transposes.
What a group costs does not depend on how the others are cut, so a dynamic programme finds it.
"""
function cheapest_cut(cores, N, transposed::Bool)
    L = length(cores)
    out, into = transposed ? (3, 2) : (2, 3)
    best, starts = fill(Inf, L + 1), zeros(Int, L)  # best[k + 1] is for the sites 1:k
    best[1] = 0
    before, outputs = 1.0, N * float(padded_size(cores)[out-1])
    for start in 1:L
        a, I, J, merging = size(cores[start], 1), 1.0, 1.0, 0.0
        for stop in start:L
            core = cores[stop]
            c, i, j, b = size(core, 1), size(core, out), size(core, into), size(core, 4)
            stop > start && (merging += product_cost(a * I * J, c, float(i * j * b)))
            I, J = I * i, J * j
            cost = best[start] + merging + product_cost(before * outputs / I, J * b, a * I)
            if cost < best[stop+1]
                best[stop+1], starts[stop] = cost, start
            end
        end
        before, outputs = before * size(cores[start], into), outputs / size(cores[start], out)
    end
    groups = [starts[L]:L]
    while first(groups[1]) > 1
        stop = first(groups[1]) - 1
        pushfirst!(groups, starts[stop]:stop)
    end
    best[end], groups
end

"How to multiply by an MPO. If `transposed`, `cores` are those of its transpose."
struct Plan{T}
    cores::Vector{Array{T,4}}
    groups::Vector{UnitRange{Int}}
    transposed::Bool
end

"""
    Plan(cores, N, uses = 1)

The cheapest plan for `uses` products with N columns each. Sweeping from the first site needs the
transposed cores, and pays off where that end is the thinner, as in the adjoint of a low-rank matrix.
"""
function Plan(cores::Vector{Array{T,4}}, N::Int, uses::Int = 1) where {T}
    cost, groups = cheapest_cut(cores, N, false)
    other_cost, other_groups = cheapest_cut(cores, N, true)
    transposed = other_cost + 16 * sum(length, cores) / uses < cost
    transposed ? Plan{T}(map(swap_modes, cores), other_groups, true) : Plan{T}(cores, groups, false)
end

"""
    multiply!(Y, plan, X, α, β)

Y = α W X + β Y, where W is the top left corner of the cores' matrix that fits Y and X.
"""
function multiply!(Y::Matrix{T}, plan::Plan{T}, X::Matrix{T}, α::T, β::T) where {T}
    isempty(Y) && return Y
    cores, groups, N = plan.cores, plan.groups, size(X, 2)
    rows, columns = plan.transposed ? reverse(padded_size(cores)) : padded_size(cores)
    if plan.transposed
        store!(Y, sweep_transposed(cores, groups, load(X, columns, true), N), (1, rows), α, β)
    elseif length(groups) > 1
        store!(Y, sweep(cores, groups, load(X, columns, false), N), (N, 1), α, β)
    else
        W, _ = merge_sites(cores, groups[1])
        corner = view(as_matrix(W, rows, columns), 1:size(Y, 1), 1:size(X, 1))
        gemm!(Y, 'N', corner, 'N', X, α, β)
    end
end

"X, or its transpose, in buffer 1, after padding X with zeros to this many `rows`."
function load(X::Matrix{T}, rows, transposed) where {T}
    N = size(X, 2)
    Z = scratch(T, 1, Base.checked_mul(rows, N))
    down, across = transposed ? (N, 1) : (1, rows)
    @inbounds for n in 1:N, j in 1:rows
        Z[(j-1)*down+(n-1)*across+1] = j ≤ size(X, 1) ? X[j, n] : zero(T)
    end
    Z
end

"Y = α Z + β Y for a flat Z with these strides. As in BLAS, β = 0 discards even a NaN in Y."
function store!(Y, Z, (down, across), α, β)
    @inbounds for n in axes(Y, 2), i in axes(Y, 1)
        z = α * Z[(i-1)*down+(n-1)*across+1]
        Y[i, n] = iszero(β) ? z : z + β * Y[i, n]
    end
    Y
end

in_size(cores, sites) = prod(site -> size(cores[site], 3), sites)

"""
    sweep(cores, groups, Z, N)

(W Z)ᵀ for Z (columns, N), from the last group to the first. Before a group (a, I, J, b), the axes
of Z are (J, b, R), where R runs over the in modes still to come, N, and the out modes done.
"""
function sweep(cores::Vector{Array{T,4}}, groups, Z, N) where {T}
    R, slot = padded_size(cores)[2] * N, 1
    for g in length(groups):-1:1
        core, (a, I, J, b) = merge_sites(cores, groups[g])
        R, slot = R ÷ J, 3 - slot  # buffers 1 and 2 take turns
        product, G = scratch(T, slot, R * a * I), as_matrix(core, a * I, J * b)
        gemm!(as_matrix(product, R, a * I), 'T', as_matrix(Z, J * b, R), 'T', G)
        next = g > 1 ? in_size(cores, groups[g-1]) : R
        Z = product
        if a > 1 && R > next  # (next, R / next, a, I) → (next, a, R / next, I)
            slot = 3 - slot
            Z = scratch(T, slot, R * a * I)
            permute_axes!(Z, product, (next, R ÷ next, a, I, 1, 1), (1, 3, 2, 4, 5, 6))
        end
        R *= I
    end
    Z
end

"Wᵀ Zᵀ for Z (N, rows): the steps of `sweep`, each transposed, from the first group to the last."
function sweep_transposed(cores::Vector{Array{T,4}}, groups, Z, N) where {T}
    R, previous = padded_size(cores)[1] * N, 1
    for sites in groups
        core, (a, I, J, b) = merge_sites(cores, sites)
        R ÷= I
        ordered = scratch(T, 2, R * a * I)
        permute_axes!(ordered, Z, (previous, a, R ÷ previous, I, 1, 1), (1, 3, 2, 4, 5, 6))
        Z, G = scratch(T, 1, J * b * R), as_matrix(core, a * I, J * b)
        gemm!(as_matrix(Z, J * b, R), 'T', G, 'T', as_matrix(ordered, R, a * I))
        R, previous = R * J, J
    end
    Z
end
