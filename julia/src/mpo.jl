"""
    MPO(cores[, size]) <: AbstractMatrix

The matrix `W[i₁…i_L, j₁…j_L] = A₁[:, i₁, j₁, :] ⋯ A_L[:, i_L, j_L, :]`, or its top left corner of
`size`. Each core is (left bond, out, in, right bond).

Site 1 is the *most* significant digit of a row or column number, as in Python and in `kron`.
Julia's `reshape` makes the first axis the least significant, so the sites appear reversed in it.
"""
struct MPO{T<:AbstractFloat} <: AbstractMatrix{T}
    cores::Vector{Array{T,4}}
    size::Dims{2}

    function MPO(cores::AbstractVector{<:AbstractArray{T,4}}, dims = padded_size(cores)) where {T}
        chained = [size.(cores, 1); 1] == [1; size.(cores, 4)]
        chained && !isempty(cores) && !any(isempty, cores) ||
            throw(DimensionMismatch("cores of sizes $(size.(cores)) do not share their bonds"))
        all(0 .< dims .≤ padded_size(cores)) ||
            throw(DimensionMismatch("cores of sizes $(size.(cores)) hold no $dims matrix"))
        new{T}(cores, dims)
    end
end

padded_size(cores) = (prod(size.(cores, 2)), prod(size.(cores, 3)))

"The sizes of the L − 1 inner bonds."
bonds(A::MPO) = size.(A.cores[2:end], 1)

Base.size(A::MPO) = A.size

function Base.getindex(A::MPO{T}, row::Int, column::Int) where {T}
    @boundscheck checkbounds(A, row, column)
    row, column, v = row - 1, column - 1, ones(T, 1)
    for core in reverse(A.cores)
        row, i = divrem(row, size(core, 2))
        column, j = divrem(column, size(core, 3))
        v = core[:, i+1, j+1, :] * v
    end
    v[1]
end

function Base.Matrix(A::MPO{T}) where {T}
    block = ones(T, 1, 1, 1)  # (rows so far, columns so far, bond)
    for core in A.cores
        m, n, a = size(block)
        _, i, j, b = size(core)
        joined = reshape(reshape(block, :, a) * reshape(core, a, :), m, n, i, j, b)
        block = reshape(permutedims(joined, (3, 1, 4, 2, 5)), i * m, j * n, b)
    end
    block[1:size(A, 1), 1:size(A, 2), 1]
end

"The product, one core at a time from the last; the matrix is never formed."
function Base.:*(A::MPO, X::StridedMatrix)
    size(A, 2) == size(X, 1) || throw(DimensionMismatch("A is $(size(A)), X is $(size(X))"))
    rows, columns = padded_size(A.cores)
    Z = pad(X, columns, size(X, 2))  # (bond, in modes to come, columns of X, out modes done)
    for core in reverse(A.cores)
        a, i, j, b = size(core)
        Z = reshape(permutedims(core, (1, 2, 4, 3)), a * i, b * j) * reshape(Z, b * j, :)
        Z = permutedims(reshape(Z, a, i, :), (1, 3, 2))
    end
    permutedims(reshape(Z, size(X, 2), rows)[:, 1:size(A, 1)])
end

Base.:*(A::MPO, x::AbstractVector) = vec(A * reshape(collect(x), :, 1))

function pad(X, rows, columns)
    padded = zeros(eltype(X), rows, columns)
    padded[axes(X)...] = X
    padded
end
