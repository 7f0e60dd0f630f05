# What Python calls, through either transport. Arguments are strings, and Int64 and Float64 numbers
# and arrays; results may also be lists. Arrays keep their indices; token ids start at 1.

include(joinpath(@__DIR__, "..", "src", "PicoMPO.jl"))

module Bridge

using ..PicoMPO

"Call the function `name` of this module: `[\"ok\", result]`, or `[\"error\", message]`."
function respond(name, arguments...)
    try
        Any["ok", Base.invokelatest(Core.eval(Bridge, Symbol(name)), arguments...)]
    catch exception
        Any["error", sprint(showerror, exception; context = :limit => true)]
    end
end

is_list(@nospecialize(value)) = value isa AbstractVector && !(eltype(value) <: Number)

version() = string(VERSION)

# PicoMPO.jl

function decomposition(W, out_modes, in_modes, chi, tol)
    A, singular_values, error_bound = decompose(W, out_modes, in_modes; chi, tol)
    Any[A.cores, singular_values, error_bound, Matrix(A)]
end

multiply(rows, X, cores...) = MPO(collect(cores), (rows, size(X, 1))) * X

function read_and_write_back(source, target)
    model = read_model(source)
    write_model(target, model)
    named(name => PicoMPO.dense(W) for (name, W) in model.weights)
end

named(pairs) = Any[Any[name, Array{Float64}(array)] for (name, array) in pairs]

# PicoGPT.jl

const REFERENCES = Dict{String,Module}()

function use_reference(checkout)
    get!(() -> load_reference(checkout), REFERENCES, checkout)
    checkout
end

"The logits (V, T·B), the loss, and the gradients under the reference's own names."
function differentiate(checkout, file, x, y)
    R = REFERENCES[checkout]
    built = build(R, read_model(file))
    if PicoMPO.is_flat(R)
        logits, cache = R.gpt_forward(built, x)
        loss, loss_cache = R.cross_entropy_forward(logits, y)
        gradients = R.gpt_backward(built, cache, R.cross_entropy_backward(loss_cache))
    else
        θ, c = built
        logits, _ = R.gpt(θ, x, c)
        loss, back = R.loss(θ, x, y, c)
        gradients = R.carve(back(), c)
    end
    Any[reshape(logits, size(logits, 1), :), loss, named(leaves!([], "", gradients))]
end

"Collect `path => array` for the arrays in a nest of structs, dictionaries and lists."
function leaves!(found, path, @nospecialize(node))
    if node isa AbstractArray{<:Number}
        push!(found, lstrip(path, '.') => node)
    elseif node isa AbstractVector
        foreach(((k, child),) -> leaves!(found, "$path[$k]", child), enumerate(node))
    elseif node isa AbstractDict
        foreach(((key, child),) -> leaves!(found, "$path.$key", child), node)
    else
        foreach(key -> leaves!(found, "$path.$key", getproperty(node, key)), propertynames(node))
    end
    found
end

greedy(checkout, file, prompt, n) =
    generate_text(REFERENCES[checkout], read_model(file), prompt, n; temperature = 0)

"The loss before each AdamW step on one batch, and θ after the last. Generation 0.2 only."
function train(checkout, file, x, y, steps, warmup, η, ηmin, λ, clip)
    R = REFERENCES[checkout]
    θ, c = build(R, read_model(file))
    optimiser = R.AdamW(θ; λ = R.decay(c, λ))
    rates = [R.warmup_cosine(t; η, warmup, steps, ηmin) for t in 1:steps]
    Any[[R.step!(θ, optimiser, x, y, c; η = rate, clip) for rate in rates], θ]
end

"The header, alphabet and θ that the reference's `load_checkpoint` finds. Generation 0.2 only."
function open_checkpoint(checkout, file)
    # The script's imports expect its own project, and Downloads, which Julia 1.5 lacks.
    scripts = PicoMPO.new_module()
    Core.eval(scripts, :(const PicoGPT = $(REFERENCES[checkout])))
    imports = :(using .PicoGPT, LinearAlgebra, Printf, Random)
    script = joinpath(checkout, "scripts", "common.jl")
    Base.include(line -> Meta.isexpr(line, :using) ? imports : line, scripts, script)
    found = Core.eval(scripts, :(load_checkpoint($file)))
    header = [[getproperty(found.c, n) for n in fieldnames(PicoMPO.Config)]; found.step; found.t]
    Any[header, String(found.abc), Float64.(found.θ)]
end

end
