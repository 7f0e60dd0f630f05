using LinearAlgebra, PicoMPO, Random, Test

Random.seed!(0)

random_mpo(shapes, dims...) = MPO([randn(shape) for shape in shapes], dims...)

@testset "PicoMPO" begin
    @testset "site 1 is the most significant, as in kron" begin
        B, C = randn(2, 3), randn(4, 5)
        @test Matrix(MPO([reshape(B, 1, 2, 3, 1), reshape(C, 1, 4, 5, 1)])) ≈ kron(B, C)
        @test bonds(tt_svd(kron(B, C), [2, 4], [3, 5])) == [1]
    end

    @testset "an MPO is a matrix" begin
        A = random_mpo([(1, 2, 3, 4), (4, 3, 2, 5), (5, 4, 2, 1)], (23, 11))
        W, X = Matrix(A), randn(11, 3)
        @test size(A) == size(W) == (23, 11)
        @test [A[i, j] for i in 1:23, j in 1:11] ≈ W
        @test A * X ≈ W * X
        @test A * (1:11) ≈ W * (1:11)
        @test size(A * zeros(11, 0)) == (23, 0)
        @test_throws BoundsError A[24, 1]
        @test_throws DimensionMismatch A * ones(12)
        @test_throws DimensionMismatch random_mpo([(1, 2, 2, 3), (4, 2, 2, 1)])
        @test_throws DimensionMismatch random_mpo([(1, 2, 2, 1)], (3, 2))
    end

    @testset "a product never forms the matrix" begin
        A = MPO(fill(reshape([0.0 1; 1 0], 1, 2, 2, 1), 20))  # 8 TB if dense; it reverses a vector
        x = randn(2^20)
        @test A * x == reverse(x)
    end

    @testset "TT-SVD" begin
        W, modes = randn(23, 30), ([2, 3, 4], [5, 3, 2])
        @test Matrix(tt_svd(W, modes...)) ≈ W
        for chi in (1, 3, 6)
            A, _, error_bound = decompose(W, modes...; chi)
            @test bonds(A) == [chi, chi]
            @test 0.5error_bound < norm(W - Matrix(A)) ≤ error_bound
        end
        @test 0.3 < norm(W - Matrix(tt_svd(W, modes...; tol = 0.5))) / norm(W) ≤ 0.5
        @test bonds(tt_svd(W, modes...; chi = [2, 3])) == [2, 3]
        @test bonds(tt_svd(zero(W), modes...)) == [1, 1]
        @test eltype(tt_svd(Float32.(W), modes...)) == Float32
        @test_throws DimensionMismatch tt_svd(W, [2, 2], [5, 6])
        @test_throws ArgumentError tt_svd(NaN * W, modes...)
        @test_throws ArgumentError tt_svd(W, modes...; chi = 0)
    end

    @testset "files" begin
        config = (V = 3, D = 4, H = 2, L = 1, T = 5, F = 6)
        weights = Dict{String,Any}(name => randn(dims) for (name, dims) in PicoMPO.layout(config))
        weights["Wout"] = tt_svd(weights["Wout"], [2, 2], [2, 2]; chi = 2)
        path = write_model(tempname(), Model(config, "\né𝄞", weights))
        model = read_model(path)
        @test (model.config, model.alphabet) == (config, ['\n', 'é', '𝄞'])
        @test model.weights == weights
        @test model.weights["Wout"].cores == weights["Wout"].cores
        @test_throws DimensionMismatch Model(config, "ab", weights)
        @test_throws DimensionMismatch Model(config, "abc", delete!(weights, "E"))

        bytes = read(path)
        version1 = [bytes[1:8]; 0x01; bytes[10:end-32]]  # it has no checksum
        write(path, version1)
        @test read_model(path).weights == model.weights

        huge(offset) = [version1[1:offset]; reinterpret(UInt8, [2^50]); version1[offset+9:end]]
        flipped = [[bytes[1:n-1]; bytes[n] ⊻ 0x03; bytes[n+1:end]] for n in 9:41:length(bytes)]
        truncated = [bytes[1:n] for n in 0:37:length(bytes)-1]
        for damaged in [truncated; flipped; huge.([8, 24, 40, 64]); [[bytes; 0x00]]]
            write(path, damaged)
            @test_throws ArgumentError read_model(path)
        end
        @test_throws ArgumentError load_reference(mktempdir())
    end
end
