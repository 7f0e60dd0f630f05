"Vocabulary, width, heads, blocks, context and MLP width."
const Config = NamedTuple{(:V, :D, :H, :L, :T, :F),NTuple{6,Int}}

"""
    Model(config, alphabet, weights)
    Model(θ, c, alphabet)
    Model(gpt, alphabet)

A PicoGPT whose matrices may be `MPO`s. `config` is `(; V, D, H, L, T, F)`, token k is the character
`alphabet[k]`, and `weights` has the names of PicoGPT.jl 0.2: `model.weights["blocks[1].Wq"]`.

The other two forms undo `build`. They copy the parameter vector and the `Config` of PicoGPT.jl 0.2,
or a `GPT` of 0.1.
"""
struct Model
    config::Config
    alphabet::Vector{Char}
    weights::Dict{String,AbstractArray}

    function Model(config, alphabet, weights)
        config = to_config(config)
        length(alphabet) == config.V ||
            throw(DimensionMismatch("the alphabet must have V = $(config.V) characters"))
        allunique(alphabet) || throw(ArgumentError("the alphabet holds a character twice"))
        for (name, dims) in layout(config)
            haskey(weights, name) && size(weights[name]) == dims ||
                throw(DimensionMismatch("the weight $name must have size $dims"))
        end
        new(config, collect(alphabet), weights)
    end
end

function Model(θ::AbstractVector{<:Real}, c, alphabet)
    config, weights, used = to_config(c), Dict{String,AbstractArray}(), 0
    length(θ) == dense_parameters(config) || throw(DimensionMismatch(
        "θ has $(length(θ)) entries, and the configuration needs $(dense_parameters(config))"))
    for (name, dims) in layout(config)
        weights[name] = reshape(θ[used+1:used+prod(dims)], dims)
        used += prod(dims)
    end
    Model(config, alphabet, weights)
end

"From anything with the properties V, D, H, L, T and F."
function to_config(c)
    all(name -> hasproperty(c, name), fieldnames(Config)) ||
        refuse("config", "something with the sizes V, D, H, L, T and F", typeof(c))
    for name in fieldnames(Config)
        require_count("config.$name", getproperty(c, name), name == :L ? 0 : 1)
    end
    c.D % c.H == 0 || refuse("config.H", "a divisor of D = $(c.D)", c.H)
    Config((c.V, c.D, c.H, c.L, c.T, c.F))
end

Base.show(io::IO, model::Model) = print(io, "Model", model.config)

function Base.show(io::IO, ::MIME"text/plain", model::Model)
    print(io, model, " with ", count_parameters(model), " ", eltype(model), " parameters")
end

"The type that the model computes in and is written in: Float64 if any weight is, else Float32."
Base.eltype(model::Model) =
    any(W -> eltype(W) == Float64, weights_in_order(model)) ? Float64 : Float32

count_parameters(model::Model) = sum(count_parameters, weights_in_order(model))
dense_parameters(config) = sum(prod ∘ last, layout(config))

"`name => size` of every weight, in the order of θ, which both file formats follow."
function layout(config)
    V, D, _, L, _, F = config
    block = Pair{String,Dims}[
        "γ1" => (D,), "β1" => (D,), "Wq" => (D, D), "bq" => (D,), "Wk" => (D, D), "bk" => (D,),
        "Wv" => (D, D), "bv" => (D,), "Wo" => (D, D), "bo" => (D,), "γ2" => (D,), "β2" => (D,),
        "W1" => (F, D), "b1" => (F,), "W2" => (D, F), "b2" => (D,)]
    entries = Pair{String,Dims}["E"=>(D, V)]
    for l in 1:L, (name, dims) in block
        push!(entries, "blocks[$l].$name" => dims)
    end
    push!(entries, "γf" => (D,), "βf" => (D,), "Wout" => (V, D), "bout" => (V,))
end

weights_in_order(model::Model) = AbstractArray[model.weights[n] for (n, _) in layout(model.config)]

"""
    contract(model) -> Model

A copy in which every weight is a dense array. It samples faster, and takes more memory.
"""
function contract(model::Model)
    weights = Dict{String,AbstractArray}(name => Array(W) for (name, W) in model.weights)
    Model(model.config, model.alphabet, weights)
end

"The token ids, from 1, of a text or of a vector of ids. `name` is the argument's."
function encode(model::Model, name, text::AbstractString)
    ids = Dict(character => id for (id, character) in enumerate(model.alphabet))
    unknown = String(unique(filter(character -> !haskey(ids, character), text)))
    isempty(unknown) || throw(ArgumentError("the model's alphabet lacks $(repr(unknown))"))
    encode(model, name, Int[ids[character] for character in text])
end

function encode(model::Model, name, ids)
    ids isa AbstractVector{<:Integer} || refuse(name, "a text or a vector of ids", typeof(ids))
    isempty(ids) && throw(ArgumentError("the $name must hold at least one token"))
    for id in ids
        1 ≤ id ≤ model.config.V || refuse("each id of the $name", "from 1 to $(model.config.V)", id)
    end
    collect(Int, ids)
end
