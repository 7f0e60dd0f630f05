# Site 1 is the most significant, as in kron.
B, C = randn(2, 3), randn(4, 5)
@test Matrix(MPO([reshape(B, 1, 2, 3, 1), reshape(C, 1, 4, 5, 1)])) ≈ kron(B, C)
@test bonds(tt_svd(kron(B, C), [2, 4], [3, 5])) == [1]

A = random_mpo([2, 3, 4], [3, 2, 2], [4, 5], (23, 11))
W = by_definition(A)
@test size(A) == (23, 11) && Matrix(A) ≈ W && A[17, 9] ≈ W[17, 9]
@test repr(A) ==
      "23×11 MPO{Float64} with modes [2, 3, 4] × [3, 2, 2], bonds [4, 5] and 184 parameters"
@test size(A * zeros(11, 0)) == (23, 0)
@test copy(A).cores == A.cores && copy(A).cores[1] !== A.cores[1]
@test eltype(MPO([ones(Int, 1, 2, 2, 1)])) == Float64
@test_throws BoundsError A[24, 1]
@test_throws DimensionMismatch A * ones(12)
@test_throws DimensionMismatch mul!(ones(22), A, ones(11))
@test_throws DimensionMismatch MPO([ones(1, 2, 2, 3), ones(4, 2, 2, 1)])
@test_throws DimensionMismatch MPO([ones(1, 2, 2, 1)], (3, 2))
@test startswith(refusal(() -> MPO([ones(2, 2)])), "cores must")
@test startswith(refusal(() -> MPO(A.cores, (2.5, 1))), "size must")

# Every cut of a chain into groups gives the same product, from either end.
A = random_mpo([2, 5, 1, 3], [4, 1, 6, 5], [3, 4, 5])
W, X, Y = by_definition(A), randn(120, 3), randn(30, 3)
for cuts in 0:7
    stops = [[site for site in 1:3 if isodd(cuts >> (site - 1))]; 4]
    groups = [start+1:stop for (start, stop) in zip([0; stops], stops)]
    Z = PicoMPO.sweep(A.cores, groups, PicoMPO.load(X, 120, false), 3)
    @test reshape(Z[1:90], 3, 30)' ≈ W * X
    Z = PicoMPO.sweep_transposed(A.cores, groups, PicoMPO.load(Y, 30, true), 3)
    @test reshape(Z[1:360], 120, 3) ≈ W' * Y
end

# Whichever plan is chosen: padded, of low rank, and of one site.
for A in (random_mpo([8, 8, 8], [4, 4, 8], [6, 6], (500, 125)), random_mpo([300, 1], [1, 200], [3]),
          random_mpo([7], [5], Int[]))
    for (M, dense) in ((A, by_definition(A)), (A', Matrix(by_definition(A)'))), N in (1, 3, 300)
        local X, Y = randn(size(M, 2), N), randn(size(M, 1), N)
        @test mul!(copy(Y), M, X, 2.0, -0.5) ≈ 2 * (dense * X) - 0.5 * Y
        @test mul!(fill(NaN, size(Y)), M, X) ≈ dense * X
    end
end

# A wide product contracts first and a narrow one does not. Low rank is applied from its thin end.
paper = random_mpo([8, 8, 8], [4, 4, 8], [16, 16]).cores
@test PicoMPO.Plan(paper, 256).groups == [1:3]
@test length(PicoMPO.Plan(paper, 1).groups) > 1
low_rank = random_mpo([1, 300], [200, 1], [3]).cores
@test PicoMPO.Plan(low_rank, 1).transposed

# This matrix would take 8 TB. It reverses a vector.
huge, x = MPO(fill(reshape([0.0 1; 1 0], 1, 2, 2, 1), 20)), randn(2^20)
@test huge * x == huge' * x == reverse(x)
@test view(huge, 1:2, :) * x == x[[end, end - 1]]
@test huge[1:2, end-1:end] == [0 1; 1 0]
@test findall(!iszero, huge[:, 3]) == findall(!iszero, huge[3, :]) == [2^20 - 2]
@test norm(huge) ≈ 2^10 && dot(huge, huge) == 2^20 && norm(huge * huge - I) < 1e-9
