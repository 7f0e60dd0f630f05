"""
    MPO(cores[, size]) <: AbstractMatrix

The matrix `W[i₁…i_L, j₁…j_L] = A₁[:, i₁, j₁, :] ⋯ A_L[:, i_L, j_L, :]`, or its top left corner of
`size`. Each core is (left bond, out, in, right bond). `MPO{T}(A)` converts the cores to `T`.

Site 1 is the *most* significant digit of a row or column number, as in Python and in `kron`.
Julia's `reshape` makes the first axis the least significant, so the sites appear reversed in it.

    A = MPO([randn(1, 8, 8, 4), randn(4, 16, 16, 1)])  # 128 × 128, with a bond of 4
    A' * (A * randn(128))
"""
struct MPO{T<:AbstractFloat} <: AbstractMatrix{T}
    cores::Vector{Array{T,4}}
    size::Dims{2}

    function MPO{T}(cores::Vector{Array{T,4}}, dims::Dims{2}) where {T}
        bond = 1
        for core in cores
            bond = size(core, 1) == bond && !isempty(core) ? size(core, 4) : -1
        end
        bond == 1 && !isempty(cores) || throw(DimensionMismatch(
            "cores of sizes $(size.(cores)) do not share their bonds, with 1 at both ends"))
        all(0 .< dims .≤ padded_size(cores)) ||
            throw(DimensionMismatch("cores of sizes $(size.(cores)) hold no $dims matrix"))
        new{T}(cores, dims)
    end
end

function MPO(cores::AbstractVector, dims = nothing)
    all(core -> core isa AbstractArray{<:Real,4}, cores) ||
        refuse("cores", "real arrays of size (left bond, out, in, right bond)", summary.(cores))
    dims === nothing || are_counts(dims) && length(dims) == 2 ||
        refuse("size", "two integers from 1 up", dims)
    T = float(mapreduce(eltype, promote_type, cores; init = Bool))
    arrays = convert(Vector{Array{T,4}}, cores)
    MPO{T}(arrays, dims === nothing ? padded_size(arrays) : (Int(dims[1]), Int(dims[2])))
end

MPO{T}(A::MPO) where {T} = MPO{T}(cores_as(T, A), size(A))

cores_as(::Type{T}, A::MPO) where {T} = convert(Vector{Array{T,4}}, A.cores)

"The size of the matrix that the cores contract to, of which an MPO may be only a corner."
function padded_size(cores)
    rows = columns = 1
    for core in cores
        rows = Base.checked_mul(rows, size(core, 2))
        columns = Base.checked_mul(columns, size(core, 3))
    end
    rows, columns
end

"The out modes (`dim` 1) or the in modes (`dim` 2)."
modes(A::MPO, dim) = [size(core, dim + 1) for core in A.cores]

"""
    bonds(A::MPO) -> Vector{Int}

The sizes of the L − 1 inner bonds.
"""
bonds(A::MPO) = [size(core, 1) for core in A.cores[2:end]]

"How many numbers hold a weight."
count_parameters(A::MPO) = sum(length, A.cores)
count_parameters(W::AbstractArray) = length(W)

Base.size(A::MPO) = A.size
Base.copy(A::MPO{T}) where {T} = MPO{T}(map(copy, A.cores), size(A))

# The transpose is an MPO of its own, not a wrapper, so every method for an MPO serves it too.
Base.transpose(A::MPO{T}) where {T} = MPO{T}(map(swap_modes, A.cores), reverse(size(A)))
Base.adjoint(A::MPO) = transpose(A)
Base.permutedims(A::MPO) = transpose(A)

function swap_modes(core)
    a, i, j, b = size(core)
    permuted(core, (a, i, j, b, 1, 1), (1, 3, 2, 4, 5, 6), (a, j, i, b))
end

function Base.show(io::IO, A::MPO)
    print(io, size(A, 1), "×", size(A, 2), " MPO{", eltype(A), "} with modes ", modes(A, 1), " × ")
    print(io, modes(A, 2), ", bonds [", join(bonds(A), ", "), "] and ")
    print(io, count_parameters(A), " parameters")
end

Base.show(io::IO, ::MIME"text/plain", A::MPO) = show(io, A)

"""
    merge_sites(cores, sites) -> (entries, (a, I, J, b))

Contract neighbouring cores into one. The entries are valid until the next call.
"""
function merge_sites(cores::Vector{Array{T,4}}, sites::UnitRange{Int}) where {T}
    merged = vec(cores[first(sites)])
    a, I, J, c = size(cores[first(sites)])
    for site in sites[2:end]
        _, i, j, b = size(cores[site])
        left, right = as_matrix(merged, a * I * J, c), as_matrix(vec(cores[site]), c, i * j * b)
        n = Base.checked_mul(a * I * J, i * j * b)
        product, merged = scratch(T, 3, n), scratch(T, 4, n)
        # The target is (a, i, I, j, J, b). Each branch has its first long axis in place already.
        if a == 1
            gemm!(as_matrix(product, i * j * b, I * J), 'T', right, 'T', left)
            permute_axes!(merged, product, (i, j, b, I, J, 1), (1, 4, 2, 5, 3, 6))
        else
            gemm!(as_matrix(product, a * I * J, i * j * b), 'N', left, 'N', right)
            permute_axes!(merged, product, (a, I, J, i, j, b), (1, 4, 2, 5, 3, 6))
        end
        I, J, c = I * i, J * j, b
    end
    merged, (a, I, J, c)
end

function Base.Matrix(A::MPO{T}) where {T}
    entries, (_, padded_rows, _, _) = merge_sites(A.cores, 1:length(A.cores))
    rows, W = size(A, 1), Matrix{T}(undef, size(A))
    for j in 0:size(A, 2)-1
        copyto!(W, j * rows + 1, entries, j * padded_rows + 1, rows)
    end
    W
end

"Row `index` (`dim` 1) or column `index` (`dim` 2), as an MPO whose modes on that side are all 1."
function slice(A::MPO{T}, dim, index) where {T}
    cores, rest = similar(A.cores), index - 1
    for site in length(cores):-1:1
        core = A.cores[site]
        rest, digit = divrem(rest, size(core, dim + 1))
        kept(side) = side == dim ? (digit+1:digit+1) : (1:size(core, side + 1))
        cores[site] = core[:, kept(1), kept(2), :]
    end
    MPO{T}(cores, Base.setindex(size(A), 1, dim))
end

entry(A::MPO, row, column) = Matrix(slice(slice(A, 1, row), 2, column))[1]

function Base.getindex(A::MPO, row::Int, column::Int)
    @boundscheck checkbounds(A, row, column)
    entry(A, row, column)
end

const SLICE_COST = 2000.0  # taking a slice costs about as much as contracting this many entries

"`Matrix(A)[rows, columns]`: from the whole matrix, or by columns, rows or entries, as is cheapest."
function submatrix(A::MPO{T}, rows::Vector{Int}, columns::Vector{Int}) where {T}
    (M, N), m, n = size(A), length(rows), length(columns)
    way = argmin([float(M) * N, n * (M + SLICE_COST), m * (N + SLICE_COST), m * n * SLICE_COST])
    way == 1 && return Matrix(A)[rows, columns]
    way == 3 && return permutedims(submatrix(A', columns, rows))
    W = Matrix{T}(undef, m, n)
    for (k, j) in enumerate(columns)
        W[:, k] = way == 2 ? vec(Matrix(slice(A, 2, j)))[rows] : T[entry(A, i, j) for i in rows]
    end
    W
end
