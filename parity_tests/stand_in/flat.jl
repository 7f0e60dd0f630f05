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
    merge(nested(arrays), (; cfg = (; c, arrays), pe = zeros(c.D, c.T), mask = zeros(c.T, c.T)))
end

theta(model) = reduce(vcat, vec.(model.cfg.arrays))

gpt_forward(model, x) = logits(theta(model), x, model.cfg.c), x
cross_entropy_forward(z, y) = surprise(z, y, 1e-10), y
cross_entropy_backward(y) = y
gpt_backward(model, x, y, c = model.cfg.c) =
    Dict(pairs(nested(pieces(gradient(theta(model), x, y, c), c))))
generate(model, tokens, n; temperature::Float64, top_k::Int) =
    continuation(theta(model), model.cfg.c, tokens, n, top_k == 1 ? 0.0 : temperature)
