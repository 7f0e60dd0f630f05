"The calls of generation 0.2."
module PicoGPT

include("network.jl")

Config(V, D, H, L, T, F) = Config((V, D, H, L, T, F))

function carve(θ, c)
    arrays = pieces(θ, c)
    block(b) = record("γ1 β1 Wq bq Wk bk Wv bv Wo bo γ2 β2 W1 b1 W2 b2", b)
    record("E blocks γf βf Wout bout", [arrays[1], block.(blocks(arrays)), arrays[end-3:end]...])
end

gpt(θ, x, c) = logits(θ, x, c), nothing
loss(θ, x, y, c) = surprise(logits(θ, x, c), y), () -> gradient(θ, x, y, c)
generate(θ, c, tokens, n; τ) = continuation(θ, c, tokens, n, τ)

decay(c, λ) = reduce(vcat, [fill(λ * (ndims(a) - 1), length(a)) for a in pieces(zeros(10^5), c)])
AdamW(θ; λ) = (; λ, history = Vector{Float64}[])

warmup_cosine(t; η, warmup, steps, ηmin) =
    t < warmup ? η * t / warmup : ηmin + (η - ηmin) * cospi((t - warmup) / 2(steps - warmup))^2

"Adam's bias-corrected moments are weighted means of all the gradients so far."
function step!(θ, optimiser, x, y, c; η, clip)
    before, back = loss(θ, x, y, c)
    g = back()
    history = pushfirst!(optimiser.history, g * min(1, clip / norm(g)))
    ages = eachindex(history)
    moment(β, power) = sum(β^k * history[k] .^ power for k in ages) / sum(β .^ ages)
    θ .-= η * (moment(0.9, 1) ./ (sqrt.(moment(0.95, 2)) .+ 1e-8) + optimiser.λ .* θ)
    before
end

end
