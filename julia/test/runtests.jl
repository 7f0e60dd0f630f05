using LinearAlgebra, PicoMPO, Random, Test

Random.seed!(0)

"Cores of these modes and bonds. Any padding holds random numbers too, as it does after training."
function random_mpo(out, into, inner, dims = nothing; T = Float64)
    outer = [1; inner; 1]
    MPO([randn(T, outer[k], out[k], into[k], outer[k+1]) for k in eachindex(out)], dims)
end

"The matrix by its definition, as a sum of Kronecker products, with none of PicoMPO's contractions."
function by_definition(A::MPO)
    blocks = [ones(1, 1)]  # one for each index of the open bond
    for core in A.cores
        term(a, b) = kron(blocks[a], Matrix{Float64}(core[a, :, :, b]))
        blocks = [sum(a -> term(a, b), axes(core, 1)) for b in axes(core, 4)]
    end
    blocks[1][1:size(A, 1), 1:size(A, 2)]
end

"The message of the ArgumentError that `f` throws."
function refusal(f)
    try
        f()
    catch exception
        exception isa ArgumentError ? (return exception.msg) : rethrow()
    end
    "nothing was refused"
end

@testset "PicoMPO" begin
    for file in ("mpo.jl", "algebra.jl", "model.jl", "rounded.jl", "matrix_interface.jl")
        @testset "$file" begin
            include(file)
        end
    end
end
