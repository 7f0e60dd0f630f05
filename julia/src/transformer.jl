# PicoGPT's forward pass over one sequence. Activations have a column for each of N positions.
# A single token costs so little that allocating would show, so each layer keeps a `column` for its
# output, which its next call overwrites.

output_for(layer, X) =
    size(X, 2) == 1 ? layer.column : similar(layer.column, length(layer.column), size(X, 2))

"x ↦ W x + b, where W is a matrix, an `MPO` or `Bands`."
struct Affine{T}
    W::AbstractMatrix{T}
    b::Vector{T}
    column::Matrix{T}
    plan::Union{Plan{T},Nothing}  # for an MPO times one column
end

function Affine{T}(W, b) where {T}
    plan = W isa MPO ? Plan(W.cores, 1, typemax(Int)) : nothing
    Affine{T}(W, b, zeros(T, length(b), 1), plan)
end

function forward(layer::Affine{T}, X::Matrix{T}) where {T}
    Y, plan = output_for(layer, X), layer.plan
    for n in axes(X, 2)
        copyto!(Y, (n - 1) * size(Y, 1) + 1, layer.b, 1, size(Y, 1))
    end
    if plan !== nothing && size(X, 2) == 1
        multiply!(Y, plan, X, one(T), one(T))
    else
        add_product!(Y, layer.W, X)
    end
    Y
end

add_product!(Y, W::Matrix, X) = gemm!(Y, 'N', W, 'N', X, true, true)
add_product!(Y, W::MPO{T}, X) where {T} =
    multiply!(Y, Plan(W.cores, size(X, 2)), X, one(T), one(T))

function add_product!(Y, W::Bands, X)
    for (part, ids) in zip(W.parts, W.ids)
        if W.dim == 1
            Y[ids, :] = add_product!(Y[ids, :], part, X)
        else
            add_product!(Y, part, X[ids, :])
        end
    end
    Y
end

"x ↦ γ (x − mean) / √(variance + 10⁻⁵) + β."
struct LayerNorm{T}
    γ::Vector{T}
    β::Vector{T}
    column::Matrix{T}
end

LayerNorm{T}(γ, β) where {T} = LayerNorm{T}(γ, β, zeros(T, length(γ), 1))

function forward(layer::LayerNorm{T}, X::Matrix{T}) where {T}
    D, Y = size(X, 1), output_for(layer, X)
    @inbounds for n in axes(X, 2)
        total = squares = zero(T)
        @simd for d in 1:D
            total += X[d, n]
        end
        mean = total / D
        @simd for d in 1:D
            squares += (X[d, n] - mean)^2
        end
        scale = 1 / √(squares / D + T(1e-5))
        @simd for d in 1:D
            Y[d, n] = layer.γ[d] * (X[d, n] - mean) * scale + layer.β[d]
        end
    end
    Y
end

"A pre-norm block with its key-value cache, in which a position is a row."
struct Block{T}
    attention_norm::LayerNorm{T}
    query::Affine{T}
    key::Affine{T}
    value::Affine{T}
    output::Affine{T}
    mlp_norm::LayerNorm{T}
    up::Affine{T}
    down::Affine{T}
    heads::Int
    keys::Matrix{T}
    values::Matrix{T}
end

"Update `h`, whose last column is position `stop`. With `last_only`, return only that column."
function forward!(block::Block{T}, h::Matrix{T}, stop::Int, last_only::Bool) where {T}
    x = forward(block.attention_norm, h)
    cache!(block.keys, forward(block.key, x), stop)
    cache!(block.values, forward(block.value, x), stop)
    if last_only && size(h, 2) > 1
        h, x = h[:, end:end], x[:, end:end]
    end
    add!(h, forward(block.output, attend(block, forward(block.query, x), stop)))
    hidden = relu!(forward(block.up, forward(block.mlp_norm, h)))
    add!(h, forward(block.down, hidden))
end

function cache!(cache, X, stop)
    checkbounds(cache, stop-size(X, 2)+1:stop, axes(X, 1))
    @inbounds for n in axes(X, 2), d in axes(X, 1)
        cache[stop-size(X, 2)+n, d] = X[d, n]
    end
end

function add!(h, update)
    @inbounds @simd for k in eachindex(h, update)
        h[k] += update[k]
    end
    h
end

function relu!(X)
    @inbounds @simd for k in eachindex(X)
        X[k] = ifelse(X[k] < 0, zero(X[k]), X[k])
    end
    X
end

"Queries at a time, so that the scores stay small and most masked ones are never computed."
const QUERY_BLOCK = 64

"Causal attention of the queries `Q`, the last of which is position `stop`, over the cache."
function attend(block::Block{T}, Q::Matrix{T}, stop) where {T}
    d, N = size(Q, 1) ÷ block.heads, size(Q, 2)
    mixed, buffer = similar(Q), scratch(T, 1, stop * min(N, QUERY_BLOCK))
    for head in 1:block.heads, start in 1:QUERY_BLOCK:N
        rows, queries = (head-1)*d+1:head*d, start:min(N, start + QUERY_BLOCK - 1)
        seen = 1:stop-N+last(queries)
        scores = as_matrix(buffer, length(seen), length(queries))
        gemm!(scores, 'N', view(block.keys, seen, rows), 'N', view(Q, rows, queries), 1 / √T(d))
        causal_softmax!(buffer, size(scores)...)
        gemm!(view(mixed, rows, queries), 'T', view(block.values, seen, rows), 'N', scores)
    end
    mixed
end

"The softmax of each column of a flat (keys, queries) matrix. Only the last query sees every key."
function causal_softmax!(scores::Vector{T}, keys, queries) where {T}
    negligible = 3 * log(eps(T))  # a floor for the log-weights, since subnormal numbers are slow
    @inbounds for n in 1:queries
        visible = (n-1)*keys+1:n*keys-(queries-n)
        largest, total = T(-Inf), zero(T)
        @simd for k in visible
            largest = @fastmath max(largest, scores[k])
        end
        @simd for k in visible
            z = scores[k] - largest
            total += scores[k] = simd_exp(ifelse(z < negligible, negligible, z))
        end
        scale = 1 / total
        @simd for k in visible
            scores[k] *= scale
        end
        for k in last(visible)+1:n*keys
            scores[k] = 0
        end
    end
end

"eˣ for −87 < x ≤ 0. Unlike Base's, the Float32 method has no branch, so loops over it vectorise."
simd_exp(x) = exp(x)

@inline function simd_exp(x::Float32)
    shifted = muladd(x, 1.442695f0, Float32(0x1.8p23))  # its lowest bits are n = round(x / ln 2)
    n = shifted - Float32(0x1.8p23)
    r = muladd(n, 2.1219444f-4, muladd(n, -0.693359375f0, x))  # x − n ln 2, with ln 2 in two parts
    taylor = evalpoly(r, (1f0, 1f0, 1f0 / 2, 1f0 / 6, 1f0 / 24, 1f0 / 120, 1f0 / 720, 1f0 / 5040))
    taylor * reinterpret(Float32, (reinterpret(UInt32, shifted) + UInt32(127)) << 23)  # eʳ 2ⁿ
end

"""
    Transformer{T}(model, capacity)

The layers of a model, with a key-value cache for `capacity` positions. It shares the model's
weights, unless they must be converted to `T`.
"""
struct Transformer{T}
    embedding::AbstractMatrix{T}
    positions::Matrix{T}
    blocks::Vector{Block{T}}
    final_norm::LayerNorm{T}
    head::Affine{T}
end

function Transformer{T}(model::Model, capacity::Int) where {T}
    c = model.config
    Model(c, model.alphabet, model.weights)  # checks the sizes, since a user may replace a weight
    weight(name) = converted(T, model.weights[name])
    affine(prefix, name) = Affine{T}(weight("$(prefix)W$name"), weight("$(prefix)b$name"))
    layer_norm(prefix, name) = LayerNorm{T}(weight("$(prefix)γ$name"), weight("$(prefix)β$name"))
    block(p) = Block{T}(
        layer_norm(p, "1"), affine(p, "q"), affine(p, "k"), affine(p, "v"), affine(p, "o"),
        layer_norm(p, "2"), affine(p, "1"), affine(p, "2"),
        c.H, zeros(T, capacity, c.D), zeros(T, capacity, c.D))
    blocks = Block{T}[block("blocks[$l].") for l in 1:c.L]
    positions = positional_code(T, c.D, capacity)
    Transformer{T}(weight("E"), positions, blocks, layer_norm("", "f"), affine("", "out"))
end

converted(::Type{T}, W::AbstractArray) where {T} = convert(Array{T}, W)
converted(::Type{T}, W::MPO) where {T} = MPO{T}(W)
converted(::Type{T}, W::Bands) where {T} =
    Bands{T}([converted(T, part) for part in W.parts], W.ids, W.dim)

"P (D, N) with P[2i + 1, p + 1] = sin(p · 10000^(−2i/D)), and P[2i + 2, p + 1] the cosine."
function positional_code(::Type{T}, D, N) where {T}
    P = Matrix{T}(undef, D, N)
    for row in 1:2:D
        frequency = 10000.0^(-(row - 1) / D)
        for n in 1:N
            sine, cosine = sincos((n - 1) * frequency)
            P[row, n] = sine
            row < D && (P[row+1, n] = cosine)
        end
    end
    P
end

look_up(E::Matrix, ids) = E[:, ids]
look_up(E::MPO, ids) = submatrix(E, collect(1:size(E, 1)), ids)

function look_up(E::Bands{T}, ids) where {T}
    E.dim == 2 || return Matrix(E)[:, ids]
    X = Matrix{T}(undef, size(E, 1), length(ids))
    for (band, part) in enumerate(E.parts)
        own = findall(id -> E.places[id][1] == band, ids)
        X[:, own] = look_up(part, Int[E.places[id][2] for id in ids[own]])
    end
    X
end

"""
    forward!(transformer, ids, stop, last_only) -> logits

Feed tokens, the last of which is position `stop`. The cache must hold the positions before them.
The logits are (V, N), or (V, 1) with `last_only`.
"""
function forward!(transformer::Transformer{T}, ids::Vector{Int}, stop, last_only) where {T}
    h = look_up(transformer.embedding, ids)::Matrix{T}
    add!(h, transformer.positions[:, stop-length(ids)+1:stop])
    for (l, block) in enumerate(transformer.blocks)
        h = forward!(block, h, stop, last_only && l == length(transformer.blocks))
    end
    forward(transformer.head, forward(transformer.final_norm, last_only ? h[:, end:end] : h))
end

"""
    logits(model, tokens)

The logits of the next token after each position. `tokens` is a text or a vector of N ids from 1,
which give a (V, N) matrix, or an (N, B) matrix of ids, which gives (V, N, B). N is at most the
context `model.config.T`.

    z = logits(model, "ROMEO:")
    model.alphabet[argmax(z[:, end])]  # the likeliest next character
"""
function logits(model::Model, tokens)
    ids, context = encode(model, "input", tokens), model.config.T
    length(ids) ≤ context ||
        throw(ArgumentError("the input has $(length(ids)) tokens; feed at most the last $context"))
    forward!(Transformer{eltype(model)}(model, length(ids)), ids, length(ids), false)
end

function logits(model::Model, tokens::AbstractMatrix)
    Z = Array{eltype(model)}(undef, model.config.V, size(tokens)...)
    for b in axes(tokens, 2)
        Z[:, :, b] = logits(model, tokens[:, b])
    end
    Z
end
