# The subprocess transport: answer requests on standard input until it closes.
# pympo/julia/wire.py describes the encoding.

module Wire

@static VERSION ≥ v"1.6" && Base.Experimental.@compiler_options optimize=0 compile=min infer=no

function receive(io)
    tag = read(io, Char)
    dims = read!(io, Vector{Int64}(undef, read(io, Int64)))
    tag == 'l' && return Any[receive(io) for _ in 1:dims[1]]
    tag == 's' && return String(read!(io, Vector{UInt8}(undef, dims[1])))
    array = read!(io, Array{tag == 'i' ? Int64 : Float64}(undef, dims...))
    isempty(dims) ? array[] : array
end

function send(io, @nospecialize(value))
    header(tag, dims) = write(io, tag, Int64[length(dims), dims...])
    if value isa AbstractString
        header('s', sizeof(value))
        write(io, value)
    elseif Main.Bridge.is_list(value)
        header('l', length(value))
        foreach(item -> send(io, item), value)
    else
        header(Dict(Int64 => 'i', Float64 => 'f')[eltype(value)], size(value))
        write(io, value)
    end
end

end

const REPLIES = stdout
redirect_stdout(stderr)  # whatever Julia code prints must stay out of the replies
include(ARGS[1])
while !eof(stdin)
    Wire.send(REPLIES, Bridge.respond(Wire.receive(stdin)...))
    flush(REPLIES)
end
