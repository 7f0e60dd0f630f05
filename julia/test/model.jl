config = (V = 5, D = 6, H = 2, L = 2, T = 70, F = 8)  # more positions than one block of queries
weights = Dict{String,Any}(name => 0.7randn(dims) for (name, dims) in PicoMPO.layout(config))
weights["blocks[1].Wq"] = random_mpo([2, 3], [3, 2], [2])
weights["blocks[2].W1"] = random_mpo([3, 3], [2, 3], [2], (8, 6))
parts = [randn(6, 2), random_mpo([1, 6], [3, 1], [2])]
weights["E"] = PicoMPO.Bands{Float64}(parts, [[4, 1], [2, 3, 5]], 2)
parts = [random_mpo([3, 1], [1, 6], [2]), randn(2, 6)]
weights["Wout"] = PicoMPO.Bands{Float64}(parts, [[1, 3, 4], [5, 2]], 1)
model = Model(config, "\né𝄞ab", weights)
dense = contract(model)
@test all(W -> W isa Array, values(dense.weights)) && model.weights["blocks[1].Wq"] isa MPO
@test dense.weights["E"][:, [4, 1]] == weights["E"].parts[1]
@test_throws DimensionMismatch Model(config, "ab", weights)
@test_throws DimensionMismatch Model(config, "abcde", delete!(copy(weights), "E"))
@test startswith(refusal(() -> Model(merge(config, (H = 4,)), "abcde", weights)), "config.H must")

# The forward pass. pympo's parity tests compare its values with PyTorch's and with PicoGPT.jl's.
ids = rand(1:5, 70)
Z = logits(model, ids)
@test size(Z) == (5, 70) && Z ≈ logits(dense, ids)
@test logits(model, ids[1:9]) ≈ Z[:, 1:9]
@test logits(model, "é\n") == logits(model, [2, 1])
@test logits(model, hcat(reverse(ids), ids))[:, :, 2] == Z
@test occursin("at most the last 70", refusal(() -> logits(model, [ids; 1])))
@test occursin("from 1 to 5, not 0", refusal(() -> logits(model, [0])))

# The cache gives what a fresh pass gives, before the context is full and after.
for prompt in (ids[1:1], ids[1:66], [ids; ids])
    rng, expected = MersenneTwister(1), copy(prompt)
    for _ in 1:9
        z = logits(dense, expected[max(1, end - 69):end])[:, end]
        push!(expected, PicoMPO.choose(z, 3.0, 0, rng))
    end
    @test generate(model, prompt, 9; temperature = 3, rng = MersenneTwister(1)) == expected
end
transformer = PicoMPO.Transformer{Float64}(model, 70)
@test all(n -> vec(PicoMPO.forward!(transformer, ids[n:n], n, true)) ≈ Z[:, n], 1:70)
@test transformer.blocks[1].query.W.cores[1] === weights["blocks[1].Wq"].cores[1]

greedy = generate(model, "é", 9; temperature = 0)
@test length(greedy) == 10 && generate(model, "é", 9; top_k = 1) == greedy
@test collect(greedy)[2] == model.alphabet[argmax(logits(model, "é")[:, 1])]
@test generate(model, "é", 0) == "é"
rng = MersenneTwister(0)
draws = [PicoMPO.choose(2 * map(log, [1.0, 2, 4, 2]), 2.0, 2, rng) for _ in 1:4000]  # ties survive
@test [count(==(k), draws) / 4000 for k in 1:4] ≈ [0, 0.25, 0.5, 0.25] atol = 0.03
@test startswith(refusal(() -> generate(model, "é", 2.5)), "n must")
@test startswith(refusal(() -> generate(model, "é", 1; temperature = -1)), "temperature must")
@test startswith(refusal(() -> generate(model, "é", 1; top_k = -1)), "top_k must")
@test startswith(refusal(() -> generate(model, "é", 1; rng = 1)), "rng must")
@test occursin("lacks \"z\"", refusal(() -> generate(model, "zéz", 1)))
@test occursin("at least one token", refusal(() -> generate(model, "", 1)))
broken = contract(model)
broken.weights["bout"][1] = NaN
@test occursin("not finite", refusal(() -> generate(broken, "é", 1)))

# To PicoGPT.jl and back
module Package
struct Config
    V; D; H; L; T; F
end
end
θ, c = build(Package, model)
@test θ isa Vector{Float64} && θ[1:30] == vec(dense.weights["E"])
@test Model(θ, c, model.alphabet).weights == dense.weights
θ32, _ = build(Package, model, Float32)
@test θ32 isa Vector{Float32} && eltype(Model(θ32, c, model.alphabet)) == Float32
@test isapprox(logits(Model(θ32, c, model.alphabet), ids), Z; rtol = 1e-5)
@test all(x -> isapprox(PicoMPO.simd_exp(x), exp(Float64(x)); rtol = 2e-7), -86f0:0.01f0:0f0)
@test_throws DimensionMismatch Model(θ[2:end], c, model.alphabet)
@test startswith(refusal(() -> build(Package, model, Int)), "T must")
record(names, values) = (; (Symbol.(split(names)) .=> values)...)
arrays = PicoMPO.weights_in_order(dense)
block(b) = record("attn ln1_gamma ln1_beta ln2_gamma ln2_beta W1 b1 W2 b2",
                  Any[record("Wq bq Wk bk Wv bv Wo bo", b[3:10]), b[1:2]..., b[11:16]...])
gpt = record("cfg E_tok blocks ln_f_gamma ln_f_beta W_out b_out",
             Any[record("vocab_size d_model n_heads n_layers seq_len d_ff", collect(config)),
                 arrays[1], [block(arrays[2:17]), block(arrays[18:33])], arrays[34:37]...])
@test Model(gpt, model.alphabet).weights == dense.weights  # generation 0.1
@test occursin("not a checkout", refusal(() -> load_reference(mktempdir())))

# Files
path = write_model(tempname(), model)
stored = read_model(path)
@test (stored.config, stored.alphabet) == (config, ['\n', 'é', '𝄞', 'a', 'b'])
@test contract(stored).weights == dense.weights
@test stored.weights["E"].parts[2].cores == weights["E"].parts[2].cores
@test stored.weights["blocks[2].W1"].cores == weights["blocks[2].W1"].cores

bytes = read(write_model(path, dense))
version1 = [bytes[1:8]; 0x01; bytes[10:end-32]]  # it has no checksum
write(path, version1)
@test read_model(path).weights == dense.weights

changed(offset, value) = [version1[1:offset]; reinterpret(UInt8, [value]); version1[offset+9:end]]
flipped = [[bytes[1:n-1]; bytes[n] ⊻ 0x03; bytes[n+1:end]] for n in 9:211:length(bytes)]
truncated = [bytes[1:n] for n in 0:197:length(bytes)-1]
sizes = [changed(offset, value) for offset in (8, 24, 40, 64, 89) for value in (2^50, -2^50)]
for damaged in [truncated; flipped; sizes; [[bytes; 0x00]]]
    write(path, damaged)
    @test_throws ArgumentError read_model(path)
end
