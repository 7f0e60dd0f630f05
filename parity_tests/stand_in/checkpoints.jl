# The one script of generation 0.2 that pympo loads.

using PicoGPT, Downloads

function load_checkpoint(path)
    bytes = read(path)
    header = reinterpret(Int64, bytes[9:80])
    start = 80 + header[9]
    θ = reinterpret(Float32, bytes[start+17:end])
    (; c = PicoGPT.Config(header[1:6]...), step = header[7], t = header[8], abc = bytes[81:start], θ)
end
