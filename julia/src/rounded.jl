# The kinds of weight that version 4 of the MPO file adds. pympo/picogpt/files/mpo_weights.py
# specifies them. Each is decoded as it is read, into a `Matrix`, an `MPO` or `Bands` of floats.

const BFLOAT16, QUANTISED, ROUNDED_MPO, FACTORED, CODEBOOK, BANDS, SLICE = 1:7
const CODEBOOK_ENTRIES = 256

read_counts(io, n) = Vector{Int}(read_array(io, Int32, n))

"A matrix of one of those kinds. `part(rows, columns)` reads a weight inside it."
function read_rounded(io, ::Type{T}, kind, n, rows, columns, part, networks) where {T}
    require(n ≥ 1, "a weight of kind $kind has the count $n")
    if kind == QUANTISED
        read_quantised(io, T, n, rows, columns)
    elseif kind == ROUNDED_MPO
        shapes = reshape(read_counts(io, 4n), 4, n)
        cores = map(1:n) do k
            a, i, j, b = shapes[:, k]
            entries = read_tensor(io, shapes[:, k], part)
            permutedims(reshape(entries, b, j, i, a), (4, 3, 2, 1))
        end
        MPO{T}(Vector{Array{T,4}}(cores), (rows, columns))
    elseif kind == FACTORED
        read_factored(io, T, n, rows, columns, part)
    elseif kind == CODEBOOK
        read_codebook(io, T, n, rows, columns)
    elseif kind == BANDS
        read_bands(io, T, n, rows, columns, part)
    else
        require(kind == SLICE && n ≤ length(networks) + 1, "a weight has kind $kind and count $n")
        n > length(networks) && push!(networks, read_network(io, T, part))
        block, role = read_counts(io, 2)
        read_vector(io, T, 1)[1] * slice(networks[n], block, role, rows, columns)
    end
end

function read_vector(io, ::Type{T}, length) where {T}
    n, kind = read_counts(io, 2)
    require(n == 0 && kind in (0, BFLOAT16), "a vector is not dense")
    kind == 0 && return read_array(io, T, length)
    T[reinterpret(Float32, UInt32(half) << 16) for half in read_array(io, UInt16, length)]
end

"W[i, j] = scales[i] steps[g, i] 2^−(6 + bits) (code[j, i] − zero), where j is in group g."
function read_quantised(io, ::Type{T}, bits, rows, columns) where {T}
    group, count = read_counts(io, 2)
    require(2 ≤ bits ≤ 8 && group ≥ 1 && group * bits % 8 == 0 && count in (1, rows),
            "$rows rows have $count scales, and groups of $group numbers of $bits bits")
    groups = cld(columns, group)
    bytes = read_array(io, UInt8, group * bits ÷ 8, groups, rows)
    steps, scales = read_array(io, Int8, groups, rows), read_vector(io, T, count)
    zero_point, unit = T(bits == 2 ? 1.5 : 2^(bits - 1)), T(2.0^-(6 + bits))
    W = Matrix{T}(undef, rows, columns)
    for i in 1:rows, j in 1:columns
        g, k = fldmod1(j, group)
        first, shift = divrem((k - 1) * bits, 8)  # the codes are a stream of bits, the lowest first
        word = Int(bytes[first+1, g, i])
        shift + bits > 8 && (word |= Int(bytes[first+2, g, i]) << 8)
        code = (word >> shift) & (2^bits - 1)
        W[i, j] = (code - zero_point) * (steps[g, i] * (scales[min(i, count)] * unit))
    end
    W
end

"[L₁ … Lₙ] R + 1 offsetᵀ as an MPO of two sites, in which an offset is one more rank."
function read_factored(io, ::Type{T}, n, rows, columns, part) where {T}
    ranks, count = read_counts(io, n), read_counts(io, 1)[1]
    require(count in (0, columns), "an offset has $count numbers for $columns columns")
    left = reduce(hcat, Matrix{T}[Matrix(part(rows, rank)) for rank in ranks])
    right, offset = Matrix(part(sum(ranks), columns)), read_vector(io, T, count)
    if count > 0
        left, right = hcat(left, ones(T, rows)), vcat(right, permutedims(offset))
    end
    MPO{T}([reshape(left, 1, rows, 1, :), reshape(right, :, 1, columns, 1)], (rows, columns))
end

"Group g of row i is scales[g] steps[i] 2⁻¹⁴ centroids[:, codes[g, i] + 1, g]."
function read_codebook(io, ::Type{T}, groups, rows, columns) where {T}
    require(columns % groups == 0, "$groups codebooks do not share out $columns columns")
    width, codes = columns ÷ groups, read_array(io, UInt8, groups, rows)
    centroids = read_array(io, Int8, width, CODEBOOK_ENTRIES, groups)
    steps, scales = read_array(io, UInt8, rows), read_vector(io, T, groups)
    W = Matrix{T}(undef, rows, columns)
    for i in 1:rows, j in 1:columns
        g, k = fldmod1(j, width)
        W[i, j] = centroids[k, codes[g, i]+1, g] * (steps[i] * (scales[g] * T(2.0^-14)))
    end
    W
end

function read_bands(io, ::Type{T}, n, rows, columns, part) where {T}
    heights, bits = read_counts(io, n), read_counts(io, 1)[1]
    fits = all(heights .≥ 1) && sum(heights) == rows && rows ≤ 4 * bytesavailable(io)
    require(fits && bits in (0, 4, 32), "$rows rows have bands of $heights, placed in $bits bits")
    halves(bytes) = [Int(byte >> shift) & 15 for byte in bytes for shift in (0, 4)]
    places = bits == 0 ? collect(1:rows) :
             bits == 4 ? halves(read_array(io, UInt8, cld(rows, 2))) : read_counts(io, rows)
    order = sortperm(places[1:rows])  # which is stable
    ids = [order[stop-height+1:stop] for (stop, height) in zip(cumsum(heights), heights)]
    Bands{T}([part(height, columns) for height in heights], ids, 1)
end

"The entries of a tensor of this shape, with the last index running fastest."
function read_tensor(io, shape, part)
    columns = read_counts(io, 1)[1]
    fits = all(shape .≥ 1) && prod(float, shape) ≤ 4 * bytesavailable(io)  # at 2 bits
    require(fits && columns ≥ 1 && prod(shape) % columns == 0,
            "a tensor of size $shape has $columns columns")
    vec(permutedims(Matrix(part(prod(shape) ÷ columns, columns))))
end

function read_network(io, ::Type{T}, part) where {T}
    list() = read_counts(io, read_counts(io, 1)[1])
    shape, sizes, rows, columns = list(), list(), list(), list()
    count = sum(list())
    require(count ≤ bytesavailable(io), "it is too short for a network of $count nodes")
    indices = [list() for _ in 1:count]
    known(own) = !isempty(own) && allunique(own) && all(index -> 1 ≤ index ≤ length(sizes), own)
    require(length(shape) == 4 && all([shape; sizes] .≥ 1) && !isempty(indices) &&
            known([BLOCK; ROLE; rows; columns]) && all(known, indices) && shape[1:2] == sizes[1:2] &&
            prod(float, sizes[rows]) ≥ shape[3] && prod(float, sizes[columns]) ≥ shape[4],
            "the indices of a network do not make the shape $shape")
    read_array(io, UInt8, read_counts(io, 1)[1])  # the same again, for Python
    nodes = [Node{T}(read_tensor(io, sizes[own], part), reverse(own)) for own in indices]
    Network{T}(nodes, sizes, rows, columns, (shape[3], shape[4]))
end
