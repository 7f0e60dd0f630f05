A = random_mpo([2, 3, 4], [3, 2, 2], [4, 5], (23, 11))
B = random_mpo([2, 3, 4], [3, 2, 2], [2, 3], (23, 11))
C = random_mpo([3, 2, 2], [2, 2, 2], [2, 2], (11, 7))
unlike = random_mpo([5, 5], [4, 3], [3], (23, 11))
square, single = random_mpo([2, 3], [2, 3], [2], (5, 5)), random_mpo([2], [3], Int[])
a, b, c, u, s, o = map(by_definition, [A, B, C, unlike, square, single])
for (result, expected) in Any[
    (2A, 2a), (A * 0.5, a / 2), (A / 4, a / 4), (-A, -a), (A + B, a + b), (A - B, a - b),
    (A * C, a * c), (A' * B, a' * b), (A + unlike, a + u), (A' * unlike, a' * u), (zero(A), 0a),
    (square + 2I, s + 2I), (I - square, I - s), (square^3, s^3), (single + single, 2o),
    (kron(A, single), kron(a, o)),
]
    @test result isa MPO && by_definition(result) ≈ expected
end
@test by_definition(A) == a  # and none of them changed it
@test bonds(A + B) == [6, 8]
@test dot(A, B) ≈ dot(a, b) && dot(A, unlike) ≈ dot(a, u)
@test norm(A) ≈ norm(a) && norm(A, 1) ≈ norm(a, 1)
@test norm((A + 1e-11B) - A) ≈ 1e-11norm(b) rtol = 1e-3
@test A ≈ (A + B) - B && !(A ≈ B)
@test_throws DimensionMismatch A + C
@test_throws DimensionMismatch A * B

# TT-SVD
W, out, into = randn(23, 30), [2, 3, 4], [5, 3, 2]
@test Matrix(tt_svd(W, out, into)) ≈ W
for chi in (1, 3, 6)
    mpo, _, error_bound = decompose(W, out, into; chi)
    @test bonds(mpo) == [chi, chi]
    @test 0.5error_bound < norm(W - Matrix(mpo)) ≤ error_bound
end
@test 0.3 < norm(W - Matrix(tt_svd(W, out, into; tol = 0.5))) / norm(W) ≤ 0.5
@test bonds(tt_svd(W, out, into; chi = [2, 3])) == [2, 3]
@test bonds(tt_svd(zero(W), out, into)) == [1, 1]
@test eltype(tt_svd(Matrix{Float32}(W), out, into)) == Float32
@test_throws DimensionMismatch tt_svd(W, [2, 2], [5, 6])
@test occursin("NaN", refusal(() -> tt_svd(NaN * W, out, into)))
@test refusal(() -> tt_svd(W, out, into; chi = 2.5)) ==
      "chi must be an integer from 1 up, or one for each of the 2 bonds, not 2.5"
@test startswith(refusal(() -> tt_svd(W, out, into; chi = 0)), "chi must")
@test startswith(refusal(() -> tt_svd(W, out, into; chi = [2, 2, 2])), "chi must")
@test startswith(refusal(() -> tt_svd(W, out, into; tol = NaN)), "tol must")
@test startswith(refusal(() -> tt_svd(W, [2.5, 3, 4], into)), "out_modes must")

# Rounding
whole = MPO(A.cores)
@test bonds(round_mpo(A + A)) == bonds(A) && Matrix(round_mpo(A + A)) ≈ 2a
@test Matrix(round_mpo(whole; chi = 2)) ≈
      Matrix(tt_svd(Matrix(whole), [2, 3, 4], [3, 2, 2]; chi = 2))
@test map(norm, bond_spectra(whole)) ≈ fill(norm(Matrix(whole)), 2)
swap = tt_svd([1.0 0 0 0; 0 0 1 0; 0 1 0 0; 0 0 0 1], [2, 2], [2, 2])
@test bond_entropies(swap) ≈ [log(4)]
@test bond_entropies(zero(A)) == [0, 0]
@test startswith(refusal(() -> round_mpo(A; chi = 2.5)), "chi must")
