# pympo/picogpt/files/mpo_file.py specifies the MPO format. All numbers are little-endian.

const MPO_MAGIC = b"PICOMPO\0"
const MPO_VERSION = 4
const CHECKSUM_BYTES = 32
const CHECKPOINT_MAGIC = b"PICOGPT1"

"""
    read_model(path) -> Model

Read a file of `pympo export --format mpo`, or the weights of a PICOGPT1 checkpoint.

Rounded weights are decoded as they are read. Rounded cores and factors become an `MPO` of floats,
and a rounded matrix or a part of a network becomes a `Matrix`.
"""
function read_model(path)
    content = read(path)
    io = IOBuffer(content)
    magic = read(io, 8)
    try
        magic == MPO_MAGIC && return read_mpo(io, content)
    catch exception  # of a constructor, to which the file gave parts that do not fit together
        exception isa DimensionMismatch ? require(false, exception.msg) : rethrow()
    end
    magic == CHECKPOINT_MAGIC && return read_checkpoint(io)
    throw(ArgumentError("$path is neither an MPO file nor a PICOGPT1 checkpoint"))
end

function read_mpo(io, content)
    version = read_integer(io)
    require(version ≥ 1, "its format version is $version")
    version ≤ MPO_VERSION ||
        throw(ArgumentError("the file has MPO format $version; update PicoMPO to read it"))
    trailer = version == 1 ? 0 : CHECKSUM_BYTES
    require(version == 1 || has_checksum(content), "its checksum does not match")
    config = read_config(io)
    alphabet = read_alphabet(io)
    bytes = read_integer(io)
    require(bytes in (4, 8), "its numbers have $bytes bytes")
    T = bytes == 4 ? Float32 : Float64
    weights, networks = Dict{String,AbstractArray}(), Network{T}[]
    for (name, dims) in layout(config)
        weights[name] = length(dims) == 1 ? read_vector(io, T, dims[1]) :
                        read_matrix(io, T, dims[1], dims[2], name == "E" ? 2 : 1, networks, 0)
    end
    require(bytesavailable(io) == trailer, "it does not end after the last weight")
    Model(config, alphabet, weights)
end

"A matrix, an MPO, or bands along `dim`, which is 2 for E. It lies within `depth` other weights."
function read_matrix(io, T, rows, columns, dim, networks, depth)
    n, kind = read_counts(io, 2)
    require(min(rows, columns) ≥ 1 && depth ≤ 3, "a weight has the size $rows × $columns")
    # These calls are hidden from type inference, which on Julia 1.10 never ends on their recursion.
    part(rows, columns, dim = 1) =
        Base.invokelatest(read_matrix, io, T, rows, columns, dim, networks, depth + 1)
    if kind > 0
        shape = dim == 1 ? (rows, columns) : (columns, rows)
        W = Base.invokelatest(read_rounded, io, T, kind, n, shape..., part, networks)
        return dim == 1 ? W : permutedims(W)
    end
    require(kind == 0 ? n ≥ 0 : kind == -1 && n < 0, "a weight has kind $kind and count $n")
    n == 0 && return read_array(io, T, rows, columns)
    if n > 0
        shapes = read_array(io, Int64, 4, n)
        return MPO{T}(Array{T,4}[read_array(io, T, shapes[:, k]...) for k in 1:n], (rows, columns))
    end
    ids, parts = Vector{Int}[], []
    for _ in 1:-n
        push!(ids, read_array(io, Int64, read_integer(io)))
        push!(parts, part(Base.setindex((rows, columns), length(ids[end]), dim)..., dim))
    end
    Bands{T}(parts, ids, dim)
end

function has_checksum(content)
    last = length(content) - CHECKSUM_BYTES
    last ≥ 0 && sha256(content[1:last]) == content[last+1:end]
end

function read_checkpoint(io)
    config = read_config(io)
    read_array(io, Int64, 2)  # the training step and Adam's
    alphabet = read_alphabet(io)
    arrays, count = read_array(io, Int64, 2)
    require(bytesavailable(io) == arrays * (8 + 4count) - 8, "its length and its header disagree")
    require(count == dense_parameters(config), "θ has the wrong length")
    Model(read_array(io, Float32, count), config, alphabet)
end

function read_config(io)
    config = Config(Tuple(read_array(io, Int64, 6)))
    require(0 ≤ config.L ≤ bytesavailable(io) ÷ 64, "it is too short for $(config.L) blocks")
    config
end

read_alphabet(io) = collect(String(read_array(io, UInt8, read_integer(io))))
read_integer(io) = read_array(io, Int64, 1)[1]

function read_array(io, ::Type{T}, dims...) where {T}
    fits = minimum(dims) ≥ 0 && sizeof(T) * prod(float, dims) ≤ bytesavailable(io)
    require(fits, "it is too short for an array of size $dims")
    entries = read!(io, Vector{T}(undef, prod(dims)))
    reshape(map!(ltoh, entries, entries), dims)
end

require(holds, reason) = holds || throw(ArgumentError("the model file is damaged: $reason"))

"""
    write_model(path, model)

Write an MPO file, which every pympo command opens. It is Float64 if any weight is, else Float32.
Nothing in it is rounded, whatever file the model came from.
"""
function write_model(path, model::Model)
    Model(model.config, model.alphabet, model.weights)  # checks the sizes of replaced weights
    T, alphabet, io = eltype(model), String(model.alphabet), IOBuffer()
    write(io, MPO_MAGIC)
    write_array(io, Int64, [MPO_VERSION, model.config..., sizeof(alphabet)])
    write(io, alphabet)
    write_array(io, Int64, [sizeof(T)])
    for (name, _) in layout(model.config)
        write_weight(io, T, model.weights[name], name == "E" ? 2 : 1)
    end
    content = take!(io)
    write(path, append!(content, sha256(content)))
    path
end

function write_weight(io, T, @nospecialize(W), dim)
    if W isa MPO
        write_array(io, Int64, [length(W.cores)])
        foreach(core -> write_array(io, Int64, collect(size(core))), W.cores)
        foreach(core -> write_array(io, T, core), W.cores)
    elseif W isa Bands && W.dim == dim
        write_array(io, Int64, [-length(W.parts)])
        for (ids, part) in zip(W.ids, W.parts)
            write_array(io, Int64, pushfirst!(copy(ids), length(ids)))
            write_weight(io, T, part, 0)
        end
    else
        write_array(io, Int64, [0])
        write_array(io, T, W)
    end
end

write_array(io, ::Type{T}, array) where {T} = write(io, map(htol, Vector{T}(vec(array))))
