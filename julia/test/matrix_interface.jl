# From here on, an operation that falls back to reading single entries fails. So this file is last.
A, S = random_mpo([2, 3], [3, 2], [2], (5, 6)), random_mpo([2, 2], [2, 2], [3])
Base.getindex(::MPO{Float64}, ::Int, ::Int) = error("an entry was read on its own")

x, y, X, Y = randn(6), randn(5), randn(6, 2), randn(2, 5)
operations = quote
    A * x; A * X; A' * y; transpose(A) * y; y' * A; Y * A; A * Matrix(X')'; A * (1:6)
    A * view(X, :, 1); A * view(X, :, 1:2); A * view(X, 6:-1:1, :); A * view(X, :, [2, 1])
    A * view(ones(6, 2, 2), :, :, 1); view(Y, :, :) * A; Matrix(Y')' * A
    A * Matrix{Float32}(X); A * (im * x); A * Diagonal(x); Diagonal(y) * A
    mul!(copy(y), A, x, 2, 3); mul!(copy(x), A', y, 2, 3); mul!(ones(2, 6), Y, A, 2, 3)
    mul!(view(ones(9, 3), 1:5, 1:2), A, X, 2, 3); mul!(ones(5, 5), A, A', 2, 3); dot(y, A, x)
    view(A, 2:4, :) * x; view(A, :, [1, 1, 6]) * X[1:3, :]; view(A, 2:4, :)' * y[1:3]
    Array(view(A, 2:4, 1:2)); copy(view(A, 2, :)); norm(view(A, :, 2)); view(A, 1:2, :) * A'
    A[:, 2]; A[2, :]; A[2:3, [1, 5]]; A[:]; vec(A); Array(A); collect(A); Matrix{Float32}(A)
    copyto!(ones(5, 6), A); permutedims(A); A .+ 1; A + ones(5, 6); map(abs, A); [A y]; [A; A]
    sum(A); sum(A; dims = 1); maximum(abs, A); all(isfinite, A); A == A; A ≈ ones(5, 6)
    norm(A); dot(A, ones(5, 6)); opnorm(A); svdvals(A); rank(A); diag(A); triu(A)
    tr(S); det(S); inv(S); argmax(A)[1]; S \ x[1:4]; normalize(A); A * trues(6, 2)
    axpy!(2, A, ones(5, 6)); dot(view(A, :, 1), y); mul!(ones(5, 6), A, Diagonal(x), 2, 3)
end
apply(operation, A, S) = Base.eval(Main, :(let A = $A, S = $S; $operation end))
for operation in filter(line -> line isa Expr, operations.args)
    @testset "$operation" begin
        @test apply(operation, A, S) ≈ apply(operation, by_definition(A), by_definition(S))
    end
end
@test startswith(repr("text/plain", A), "5×6 MPO")

single = MPO{Float32}(A)
@test single * Vector{Float32}(x) isa Vector{Float32} && 2single isa MPO{Float32}
@test single * x isa Vector{Float64} && isapprox(single * x, A * x; rtol = 1e-5)
@test MPO{BigFloat}(A) * x ≈ A * x  # which BLAS cannot multiply
