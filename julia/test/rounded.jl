# A file of version 4 with every kind of rounded weight, and the logits that PyTorch gave for it.
sample = joinpath(@__DIR__, "..", "..", "tests", "formats", "mpo-4")
lists = eachmatch(r"\[(.*?)\]", read(joinpath(sample, "expected.json"), String))
ids, expected = (parse.(Float64, split(list[1], ",")) for list in lists)
model = read_model(joinpath(sample, "model.mpo"))
@test logits(model, Int.(ids) .+ 1)[:, end] ≈ expected atol = 1e-4
@test bonds(model.weights["blocks[1].W1"]) == [3, 2] && bonds(model.weights["blocks[1].Wv"]) == [3]
path = write_model(tempname(), model)
@test contract(read_model(path)).weights == contract(model).weights

# Whichever small integer is wrong under a valid checksum, the file is read or is refused in words.
bytes = read(joinpath(sample, "model.mpo"))[1:end-32]
sealed(content) = (write(path, [content; PicoMPO.sha256(content)]); path)
places = filter(n -> 0 < bytes[n] < 21 && bytes[n+1:n+3] == [0, 0, 0], 90:length(bytes)-3)
refusals = map(Iterators.product(places, Int32[-1, 0, 7, 2^31-1])) do (n, value)
    changed = [bytes[1:n-1]; reinterpret(UInt8, [value]); bytes[n+4:end]]
    refusal(() -> read_model(sealed(changed)))
end
@test count(startswith("the model file is damaged"), refusals) > 0.8length(refusals)
for n in 90:97:length(bytes)-1
    @test startswith(refusal(() -> read_model(sealed(bytes[1:n]))), "the model file is damaged")
end

for version in 1:3
    old = read_model(joinpath(@__DIR__, "..", "..", "tests", "store", "data", "version$version.mpo"))
    @test all(isfinite, logits(old, [1, 2]))
end
