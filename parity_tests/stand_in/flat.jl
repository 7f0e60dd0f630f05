# The calls of generation 0.1.

include("network.jl")

GPTConfig(sizes...) = Config(sizes)

function nested(arrays)
    block(b) = record("attn ln1_gamma ln1_beta ln2_gamma ln2_beta W1 b1 W2 b2",
                      [record("Wq bq Wk bk Wv bv Wo bo", b[3:10]); b[1:2]; b[11:16]])
    record("E_tok blocks ln_f_gamma ln_f_beta W_out b_out",
           [arrays[1], block.(blocks(arrays)), arrays[end-3:end]...])
end

function init_gpt(c)
    arrays = pieces(zeros(10^5), c)
    merge(nested(arrays), (; c, θ = () -> reduce(vcat, vec.(arrays))))
end

gpt_forward(model, x) = logits(model.θ(), x, model.c), x
cross_entropy_forward(z, y) = surprise(z, y, 1e-10), y
cross_entropy_backward(y) = y
gpt_backward(model, x, y) = Dict(pairs(nested(pieces(gradient(model.θ(), x, y, model.c), model.c))))
generate(model, tokens, n; temperature::Float64) = greedy(model.θ(), model.c, tokens, n)
