const GREEDY_BELOW = 1e-10  # as in pympo

"""
    generate(model, prompt, n; temperature = 1, top_k = 0, rng = Random.default_rng())

The prompt followed by `n` tokens, each drawn from softmax(logits / temperature). A text gives a
text, and a vector of ids from 1 gives ids. Temperature 0 is greedy, and a positive `top_k` drops
the logits below the k-th largest.

MPO weights stay cores; `contract(model)` trades that memory for speed. Keys and values are cached
until the context is full. From then on PicoGPT numbers the last T tokens from 0 at every step, so
each new token costs a pass over the whole window.

    generate(model, "ROMEO:", 200; temperature = 0.8, rng = MersenneTwister(1))
"""
function generate(model::Model, prompt, n; temperature = 1, top_k = 0, rng = default_rng())
    require_sampling_settings(n, temperature, top_k)
    rng isa AbstractRNG || refuse("rng", "a generator such as MersenneTwister(1)", rng)
    ids = encode(model, "prompt", prompt)
    capacity = min(model.config.T, length(ids) + min(n, model.config.T))
    transformer = Transformer{eltype(model)}(model, Int(capacity))
    extend!(ids, transformer, Int(n), Float64(temperature), Int(top_k), rng)
    prompt isa AbstractString ? String(model.alphabet[ids]) : ids
end

function require_sampling_settings(n, temperature, top_k)
    require_count("n", n, 0)
    require_nonnegative("temperature", temperature)
    require_count("top_k", top_k, 0)
end

function extend!(ids, transformer, n, temperature, top_k, rng)
    capacity = size(transformer.positions, 2)
    for step in 1:n
        stop = min(length(ids), capacity)
        fresh = step == 1 || length(ids) > capacity ? stop : 1
        z = forward!(transformer, ids[end-fresh+1:end], stop, true)
        push!(ids, choose(Vector{Float64}(vec(z)), temperature, top_k, rng))
    end
end

"Draw a token, overwriting the logits `z`. Ties with the k-th largest logit survive `top_k`."
function choose(z::Vector{Float64}, temperature, top_k, rng)
    all(isfinite, z) ||
        throw(ArgumentError("the model's logits are not finite; use one whose training converged"))
    largest, likeliest = findmax(z)
    temperature < GREEDY_BELOW && return likeliest
    least = 0 < top_k < length(z) ? sort(z; alg = QuickSort)[end-top_k+1] : -Inf
    total = 0.0
    for k in eachindex(z)
        z[k] = total += z[k] < least ? 0.0 : exp((z[k] - largest) / temperature)
    end
    searchsortedfirst(z, (1 - rand(rng)) * total)  # above 0, so a dropped token is never found
end
