"Vocabulary, width, heads, blocks, context and MLP width."
const Config = NamedTuple{(:V, :D, :H, :L, :T, :F),NTuple{6,Int}}

"""
    Model(config, alphabet, weights)

A PicoGPT whose matrices may be `MPO`s. `config` is `(; V, D, H, L, T, F)`, token k is the character
`alphabet[k]`, and `weights` has the names of PicoGPT.jl 0.2: `model.weights["blocks[1].Wq"]`.
"""
struct Model
    config::Config
    alphabet::Vector{Char}
    weights::Dict{String,AbstractArray}

    function Model(config, alphabet, weights)
        length(alphabet) == config.V ||
            throw(DimensionMismatch("the alphabet must have V = $(config.V) characters"))
        for (name, dims) in layout(config)
            haskey(weights, name) && size(weights[name]) == dims ||
                throw(DimensionMismatch("the weight $name must have size $dims"))
        end
        new(config, collect(alphabet), weights)
    end
end

Base.show(io::IO, model::Model) = print(io, "Model", model.config)

"`name => size` of every weight, in the order of θ, which both file formats follow."
function layout(config)
    V, D, _, L, _, F = config
    block = ["γ1" => (D,), "β1" => (D,), "Wq" => (D, D), "bq" => (D,),
             "Wk" => (D, D), "bk" => (D,), "Wv" => (D, D), "bv" => (D,),
             "Wo" => (D, D), "bo" => (D,), "γ2" => (D,), "β2" => (D,),
             "W1" => (F, D), "b1" => (F,), "W2" => (D, F), "b2" => (D,)]
    entries = Pair{String,Dims}["E"=>(D, V)]
    for l in 1:L, (name, dims) in block
        push!(entries, "blocks[$l].$name" => dims)
    end
    push!(entries, "γf" => (D,), "βf" => (D,), "Wout" => (V, D), "bout" => (V,))
end

weights_in_order(model::Model) = AbstractArray[model.weights[n] for (n, _) in layout(model.config)]

dense(W::MPO) = Matrix(W)
dense(W::AbstractArray) = W
