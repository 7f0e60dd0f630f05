"""
    Bands(parts, ids, dim) <: AbstractMatrix

A table whose rows (`dim` 1) or columns (`dim` 2) are dealt into bands: those numbered `ids[k]` are
`parts[k]`, a matrix or an `MPO`. pympo compresses the embedding and the readout of a large alphabet
so, to give rare characters a lower rank than common ones.
"""
struct Bands{T} <: AbstractMatrix{T}
    parts::Vector{AbstractMatrix{T}}
    ids::Vector{Vector{Int}}
    dim::Int
    places::Vector{Tuple{Int,Int}}  # of each id: its band, and its number within that band

    function Bands{T}(parts, ids, dim) where {T}
        places, width = fill((0, 0), sum(length, ids)), size(parts[1], 3 - dim)
        for (band, part) in enumerate(parts)
            size(part, dim) == length(ids[band]) && size(part, 3 - dim) == width ||
                throw(DimensionMismatch("band $band has size $(size(part)), which does not fit"))
            for (k, id) in enumerate(ids[band])
                get(places, id, nothing) == (0, 0) || throw(ArgumentError("id $id is misplaced"))
                places[id] = band, k
            end
        end
        new{T}(parts, ids, dim, places)
    end
end

Base.size(B::Bands) = Base.setindex(size(B.parts[1]), length(B.places), B.dim)

function Base.getindex(B::Bands, i::Int, j::Int)
    band, k = B.places[B.dim == 1 ? i : j]
    B.dim == 1 ? B.parts[band][k, j] : B.parts[band][i, k]
end

function Base.Matrix(B::Bands{T}) where {T}
    W = Matrix{T}(undef, size(B))
    for (part, ids) in zip(B.parts, B.ids)
        selectdim(W, B.dim, ids) .= part
    end
    W
end

Base.Array(B::Bands) = Matrix(B)
Base.permutedims(B::Bands{T}) where {T} = Bands{T}(map(permutedims, B.parts), B.ids, 3 - B.dim)

count_parameters(B::Bands) = sum(count_parameters, B.parts)
