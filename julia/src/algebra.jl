# Operations that take MPOs and work on their cores. Sums add the bonds and products multiply them;
# `round_mpo` shrinks them again.

function Base.:*(A::MPO{T}, factor::Real) where {T}
    cores = map(copy, cores_as(promote_type(T, typeof(factor)), A))
    cores[1] .*= factor
    MPO(cores, size(A))
end

Base.:*(factor::Real, A::MPO) = A * factor
Base.:/(A::MPO{T}, divisor::Real) where {T} = A * (one(T) / divisor)
Base.:\(divisor::Real, A::MPO) = A / divisor
Base.:-(A::MPO) = A * -1
Base.:-(A::MPO, B::MPO) = A + -B
Base.zero(A::MPO{T}) where {T} =
    MPO{T}([zeros(T, 1, size(core, 2), size(core, 3), 1) for core in A.cores], size(A))

same_modes(A::MPO, B::MPO) = modes(A, 1) == modes(B, 1) && modes(A, 2) == modes(B, 2)

require_same_size(A, B) =
    size(A) == size(B) || throw(DimensionMismatch("A is $(size(A)), and B is $(size(B))"))

"Each core of a sum is block diagonal. If the modes differ, the result has those of `A`."
function Base.:+(A::MPO, B::MPO)
    require_same_size(A, B)
    same_modes(A, B) || return tt_svd(Matrix(A) + Matrix(B), modes(A, 1), modes(A, 2))
    T, L = promote_type(eltype(A), eltype(B)), length(A.cores)
    cores = Array{T,4}[]
    for site in 1:L
        (a, i, j, b), (c, _, _, d) = size(A.cores[site]), size(B.cores[site])
        left, right = site == 1 ? 0 : a, site == L ? 0 : b  # the outer bonds are shared
        core = zeros(T, left + c, i, j, right + d)
        add_block!(core, A.cores[site], 0, 0)
        push!(cores, add_block!(core, B.cores[site], left, right))
    end
    MPO{T}(cores, size(A))
end

function add_block!(core, block, left, right)
    for index in CartesianIndices(block)
        core[index+CartesianIndex(left, 0, 0, right)] += block[index]
    end
    core
end

function Base.:+(A::MPO, J::UniformScaling{<:Real})
    LinearAlgebra.checksquare(A)
    modes(A, 1) == modes(A, 2) || return tt_svd(Matrix(A) + J, modes(A, 1), modes(A, 2))
    identities = [reshape(Matrix{eltype(A)}(I, n, n), 1, n, n, 1) for n in modes(A, 1)]
    A + J.λ * MPO(identities, size(A))
end

Base.:-(J::UniformScaling{<:Real}, A::MPO) = -A + J

"If the in modes of `A` are not the out modes of `B`, the product is formed and decomposed."
function Base.:*(A::MPO, B::MPO)
    require_product_sizes(A, B)
    if modes(A, 2) != modes(B, 1)
        L = max(length(A.cores), length(B.cores))
        lengthened(modes) = [modes; ones(Int, L - length(modes))]
        return tt_svd(A * Matrix(B), lengthened(modes(A, 1)), lengthened(modes(B, 2)))
    end
    T = promote_type(eltype(A), eltype(B))
    cores = map(core_product, masked(MPO{T}(A), 2).cores, cores_as(T, B))
    MPO{T}(cores, (size(A, 1), size(B, 2)))
end

require_product_sizes(A, B) =
    size(A, 2) == size(B, 1) || throw(DimensionMismatch("cannot multiply $(size(A)) by $(size(B))"))

"C[(a, c), i, k, (b, d)] = Σⱼ A[a, i, j, b] B[c, j, k, d]."
function core_product(A::Array{T,4}, B::Array{T,4}) where {T}
    (a, i, j, b), (c, _, k, d) = size(A), size(B)
    left = permuted(A, (a, i, j, b, 1, 1), (1, 2, 4, 3, 5, 6), (a * i * b, j))
    right = permuted(B, (c, j, k, d, 1, 1), (2, 1, 3, 4, 5, 6), (j, c * k * d))
    permuted(times(left, right), (a, i, b, c, k, d), (1, 4, 2, 5, 3, 6), (a * c, i, k, b * d))
end

times(A::Matrix{T}, B::Matrix{T}) where {T} =
    gemm!(zeros(T, size(A, 1), size(B, 2)), 'N', A, 'N', B)

"""
    masked(A[, dim])

The same matrix, from cores whose padding rows (`dim` 1), columns (2) or both contract to zero.
Training leaves arbitrary numbers there, which a sum over all modes would pick up.
"""
function masked(A::MPO{T}, dim) where {T}
    size(A, dim) == padded_size(A.cores)[dim] && return A
    P = projector(T, modes(A, dim), size(A, dim))
    MPO{T}(dim == 1 ? map(core_product, P, A.cores) : map(core_product, A.cores, P), size(A))
end

masked(A::MPO) = masked(masked(A, 1), 2)

"""
The cores of the diagonal matrix with `n` ones and then zeros. They compare an index with `n` digit
by digit: bond state 1 means "equal so far", and state 2 "already smaller".
"""
function projector(::Type{T}, modes, n) where {T}
    cores = Array{T,4}[]
    for mode in reverse(modes)
        n, digit = divrem(n, mode)
        core = zeros(T, 2, mode, mode, 2)
        for i in 1:mode
            core[1, i, i, 1], core[1, i, i, 2], core[2, i, i, 2] = i - 1 == digit, i - 1 < digit, 1
        end
        pushfirst!(cores, core)
    end
    cores[1] = cores[1][1:1, :, :, :]
    cores[end] = cores[end][:, :, :, 2:2]
    cores
end

function LinearAlgebra.dot(A::MPO, B::MPO)
    require_same_size(A, B)
    same_modes(A, B) || return dot(Matrix(A), Matrix(B))
    T = promote_type(eltype(A), eltype(B))
    overlap = ones(T, 1, 1)  # (bond of A, bond of B)
    for (ours, theirs) in zip(cores_as(T, masked(A)), cores_as(T, B))
        half = reshape(times(overlap, reshape(theirs, size(theirs, 1), :)), :, size(theirs, 4))
        overlap = zeros(T, size(ours, 4), size(theirs, 4))
        gemm!(overlap, 'T', reshape(ours, :, size(ours, 4)), 'N', half)
    end
    overlap[1]
end

# √dot(A, A) would lose half the digits of norm(A - B) where A ≈ B. Orthonormalising loses none.
function LinearAlgebra.norm(A::MPO{T}, p::Real = 2) where {T}
    p == 2 || return norm(Matrix(A), p)
    T(BLAS.nrm2(right_canonical(masked(A))[1]))
end

"Float64 cores of the same matrix. Every core (a, i·j·b) but the first has orthonormal rows."
function right_canonical(A::MPO)
    cores = map(copy, cores_as(Float64, A))
    for site in length(cores):-1:2
        (a, i, j, b), (c, k, l, _) = size(cores[site]), size(cores[site-1])
        packed, reflectors = LAPACK.gelqf!(reshape(cores[site], a, i * j * b))  # the core is L Q
        r = length(reflectors)
        L = tril!(packed[:, 1:r])
        cores[site] = reshape(LAPACK.orglq!(packed[1:r, :], reflectors), r, i, j, b)
        cores[site-1] = reshape(times(reshape(cores[site-1], c * k * l, a), L), c, k, l, r)
    end
    cores
end

function Base.kron(A::MPO, B::MPO)
    size(B) == padded_size(B.cores) || return kron(Matrix(A), Matrix(B))
    MPO(map(copy, [A.cores; B.cores]), size(A) .* size(B))
end
