# pympo/files/mpo_file.py specifies the MPO format. All numbers are little-endian.

const MPO_MAGIC = b"PICOMPO\0"
const MPO_VERSION = 2
const CHECKSUM_BYTES = 32
const CHECKPOINT_MAGIC = b"PICOGPT1"

"""
    read_model(path) -> Model

Read a file of `pympo export --format mpo`, or the weights of a PICOGPT1 checkpoint.
"""
function read_model(path)
    content = read(path)
    io = IOBuffer(content)
    magic = read(io, 8)
    magic == MPO_MAGIC && return read_mpo(io, content)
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
    weights = Dict{String,AbstractArray}()
    for (name, dims) in layout(config)
        sites = read_integer(io)
        shapes = read_array(io, Int64, 4, sites)
        cores = Array{T,4}[read_array(io, T, shapes[:, k]...) for k in 1:sites]
        weights[name] = sites == 0 ? read_array(io, T, dims...) : MPO(cores, dims)
    end
    require(bytesavailable(io) == trailer, "it does not end after the last weight")
    Model(config, alphabet, weights)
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
    require(count == sum(prod ∘ last, layout(config)), "θ has the wrong length")
    Model(config, alphabet, Dict(n => read_array(io, Float32, d...) for (n, d) in layout(config)))
end

function read_config(io)
    config = Config(Tuple(read_array(io, Int64, 6)))
    require(0 ≤ config.L ≤ bytesavailable(io) ÷ 64, "it is too short for $(config.L) blocks")
    config
end

read_alphabet(io) = collect(String(read_array(io, UInt8, read_integer(io))))
read_integer(io) = read_array(io, Int64, 1)[1]

function read_array(io, T, dims...)
    fits = all(dims .≥ 0) && sizeof(T) * prod(float, dims) ≤ bytesavailable(io)
    require(fits, "it is too short for an array of size $dims")
    ltoh.(read!(io, Array{T}(undef, dims)))
end

require(holds, reason) = holds || throw(ArgumentError("the model file is damaged: $reason"))

"""
    write_model(path, model)

Write an MPO file, which every pympo command opens. It is Float64 if any weight is, else Float32.
"""
function write_model(path, model::Model)
    weights = weights_in_order(model)
    T = any(W -> eltype(W) == Float64, weights) ? Float64 : Float32
    alphabet = String(model.alphabet)
    io = IOBuffer()
    write(io, MPO_MAGIC)
    write_array(io, Int64, [MPO_VERSION, model.config..., sizeof(alphabet)])
    write(io, alphabet)
    write_array(io, Int64, [sizeof(T)])
    for W in weights
        cores = W isa MPO ? W.cores : []
        write_array(io, Int64, [length(cores); [n for core in cores for n in size(core)]])
        foreach(array -> write_array(io, T, array), W isa MPO ? cores : [W])
    end
    content = take!(io)
    write(path, [content; sha256(content)])
    path
end

write_array(io, T, array) = write(io, htol.(Vector{T}(vec(array))))
