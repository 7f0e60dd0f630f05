# A stand-in for PicoGPT.jl, so that the live checks run where there is no checkout. It offers the
# calls that pympo makes, and shares no code with the original: its gradients are complex steps.
# It tests the bridge. Only a real checkout, or the recorded vectors, says anything about parity.

using LinearAlgebra

const Config = NamedTuple{(:V, :D, :H, :L, :T, :F),NTuple{6,Int}}

"One array for each weight, in the order of θ."
function pieces(θ, c)
    V, D, _, L, _, F = c
    norm = [(D,), (D,)]
    map_to(m, n) = [(m, n), (m,)]
    block = vcat(norm, repeat(map_to(D, D), 4), norm, map_to(F, D), map_to(D, F))
    shapes = vcat([(D, V)], repeat(block, L), norm, map_to(V, D))
    ends = cumsum(prod.(shapes))
    Array[reshape(θ[last-prod(shape)+1:last], shape) for (shape, last) in zip(shapes, ends)]
end

function standardise(h)
    centred = h .- sum(h; dims = 1) / size(h, 1)
    centred ./ sqrt.(sum(centred .* centred; dims = 1) / size(h, 1) .+ 1e-5)
end

function attend(q, k, v, heads, T)
    mixed, d = similar(q), size(q, 1) ÷ heads
    for rows in Iterators.partition(axes(q, 1), d), n in Iterators.partition(axes(q, 2), T)
        w = triu(exp.(permutedims(k[rows, n]) * q[rows, n] / √d))
        mixed[rows, n] = v[rows, n] * (w ./ sum(w; dims = 1))
    end
    mixed
end

function logits(θ::Vector{R}, x, c) where {R}
    queue = pieces(θ, c)
    matrix() = popfirst!(queue)::Matrix{R}
    vector() = popfirst!(queue)::Vector{R}
    normed(h) = vector() .* standardise(h) .+ vector()
    mapped(h) = matrix() * h .+ vector()
    T = size(x, 1)
    code(i, t) = (iseven(i) ? sin : cos)(t / 1e4^((i - i % 2) / c.D))
    h = matrix()[:, vec(x)] + R[code(i, n % T) for i in 0:c.D-1, n in 0:length(x)-1]
    for _ in 1:c.L
        u = normed(h)
        h += mapped(attend(mapped(u), mapped(u), mapped(u), c.H, T))
        h += mapped(map(z -> real(z) > 0 ? z : zero(z), mapped(normed(h))))
    end
    mapped(normed(h))
end

function surprise(z, y, floor = 0.0)
    p = exp.(z) ./ sum(exp.(z); dims = 1)
    -sum([log(p[y[n], n] + floor) for n in 1:length(y)]) / length(y)
end

"∂f/∂θₖ = Im f(θ + iεeₖ) / ε, which is exact to rounding."
gradient(θ, x, y, c) = map(eachindex(θ)) do k
    nudged = complex(θ)
    nudged[k] += 1e-30im
    imag(surprise(logits(nudged, x, c), y)) / 1e-30
end

"The largest of z + τ · Gumbel noise is a draw from softmax(z / τ)."
function continuation(θ, c, tokens, n, τ)
    for _ in 1:n
        z = logits(θ, hcat(tokens[max(1, end - c.T + 1):end]), c)[:, end]
        tokens = [tokens; argmax([logit - τ * log(-log(rand())) for logit in z])]
    end
    tokens
end

record(names, values) = (; (Symbol.(split(names)) .=> values)...)
blocks(arrays) = collect(Iterators.partition(arrays[2:end-4], 16))
