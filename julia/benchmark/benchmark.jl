# Times MPOs against dense matrices, and sampling from a model, in Float32 on one thread.
#
#     julia --project=julia julia/benchmark/benchmark.jl [MODEL.mpo]
#
# Each line has a label, the microseconds with cores, and those with dense weights, between tabs.
# `python scripts/benchmark.py julia` runs this beside pympo, and writes the tables in
# docs/julia.md.

using LinearAlgebra, PicoMPO, Random

const PAPER_MODES = [((8, 16), (8, 16)), ((8, 8, 8), (4, 4, 8)),
                     ((4, 4, 8), (8, 8, 8)), ((5, 13), (8, 16))]
const LARGE_MODES = [((64, 64), (64, 64)), ((8, 8, 8, 8), (8, 8, 8, 8))]

function random_mpo(out, into; chi = 16)
    outer = [1; fill(chi, length(out) - 1); 1]
    MPO([randn(Float32, outer[k], out[k], into[k], outer[k+1]) for k in eachindex(out)])
end

"The median time of the calls that fit in `seconds`, of which there are at least three."
function turn(call, argument, seconds)
    times, stop = Float64[], time() + seconds
    while length(times) < 3 || time() < stop
        push!(times, @elapsed call(argument))
    end
    sort!(times)[(end+1)÷2]
end

"Print each side's best turn, divided by `count`. Taking turns spreads the machine's drift evenly."
function race(call, label, compact, dense; count = 1, seconds = 0.05)
    turns = [turn(call, side, seconds) for side in Any[compact, dense], _ in 1:5]
    microseconds = round.(1e6 * minimum(turns; dims = 2) / count; sigdigits = 4)
    println(rpad(label, 48), '\t', join(microseconds, '\t'))
end

function time_products()
    A = random_mpo(PAPER_MODES[2]...)
    W, x, y = Matrix(A), randn(Float32, 128), randn(Float32, 512)
    race(M -> M * x, "`A * x`, 512 × 128", A, W)
    race(M -> mul!(y, M, x, 2, 0), "`mul!(y, A, x, α, β)`, 512 × 128", A, W)
    race(M -> M' * y, "`A' * y`, 512 × 128", A, W)
    race(norm, "`norm(A)`, 512 × 128", A, W)
    race(Array, "`Array(A)`, 512 × 128", A, W)
    for modes in PAPER_MODES
        A = random_mpo(modes...)
        X = randn(Float32, size(A, 2), 256)
        race(M -> M * X, "`A * X`, $(join(size(A), " × ")), 256 columns", A, Matrix(A))
    end
    for modes in LARGE_MODES
        A, z = random_mpo(modes...), randn(Float32, 4096)
        race(M -> M * z, "`A * x`, 4096 × 4096, $(length(A.cores)) sites", A, Matrix(A))
    end
end

function time_sampling(model)
    T, dense = model.config.T, contract(model)
    race(m -> generate(m, [1], T), "A token within the context", model, dense;
         count = T, seconds = 0.4)
    race(m -> generate(m, ones(Int, T), 16), "A token past the context", model, dense; count = 16)
end

Random.seed!(0)
BLAS.set_num_threads(1)
println(rpad("Julia $VERSION", 48), "\tcores, µs\tdense, µs")
time_products()
foreach(time_sampling ∘ read_model, ARGS)
