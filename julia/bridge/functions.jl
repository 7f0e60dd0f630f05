# What Python calls, through either transport. Arguments are strings, and Int64 and Float64 numbers
# and arrays; results may also be lists. Arrays keep their indices; token ids start at 1.

# As a package, PicoMPO.jl is compiled once for all sessions. That needs Julia 1.9, and a depot
# that can be written to; otherwise its source is included.
if VERSION ≥ v"1.9"
    pushfirst!(LOAD_PATH, dirname(@__DIR__))
    try
        @eval import PicoMPO
    catch
    finally
        popfirst!(LOAD_PATH)
    end
end
@isdefined(PicoMPO) || include(joinpath(@__DIR__, "..", "src", "PicoMPO.jl"))

module Bridge

# This module only passes values on, so interpreting it is faster than compiling it.
@static VERSION ≥ v"1.6" && Base.Experimental.@compiler_options optimize=0 compile=min infer=no

using ..PicoMPO, LinearAlgebra
import Random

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
    Any[A.cores, singular_values, error_bound]
end

to_matrix(rows, columns, cores...) = Matrix(MPO(collect(cores), (rows, columns)))

multiply(rows, X, cores...) = MPO(collect(cores), (rows, size(X, 1))) * X

"Two MPOs from their cores, which come one after the other."
function two_mpos(cores, dims = nothing)
    sites = length(cores) ÷ 2
    MPO(collect(cores[1:sites]), dims), MPO(collect(cores[sites+1:end]), dims)
end

function algebra(n, factor, chi, tol, cores...)
    A, B = two_mpos(cores, (n, n))
    matrix(C::MPO) = Matrix(C)  # and fails if a result is no MPO
    rounded = round_mpo(A; chi), round_mpo(A; tol)
    Any[
        Any["scaling", matrix(factor * A)],
        Any["sum and difference", Any[matrix(A + B), matrix(A - B)]],
        Any["product", matrix(A * B)],
        Any["A' * X", A' * matrix(B)],
        Any["norm and dot", [norm(A - B), dot(A, B)]],
        Any["rounding's bonds", Any[bonds(rounded[1]), bonds(rounded[2])]],
        Any["rounding's matrix", Any[matrix(rounded[1]), matrix(rounded[2])]],
        Any["bond spectra", bond_spectra(A)],
        Any["bond entropies", bond_entropies(A)],
    ]
end

function long_algebra(factor, chi, cores...)
    A, B = two_mpos(cores)
    C = round_mpo(factor * A' * B + A; chi)
    Any[norm(C), dot(C, A), bond_entropies(C)]
end

function logits_and_greedy_text(file, x, prompt, n)
    model = read_model(file)
    Any[logits(model, x), generate(model, prompt, n; temperature = 0)]
end

function read_and_write_back(source, target)
    model = read_model(source)
    write_model(target, model)
    named(contract(model).weights)
end

stored_shapes(file) = sizes(PicoMPO.layout(read_model(file).config))

sizes(pairs) = Any[Any[name, collect(dims)] for (name, dims) in pairs]
named(pairs) = Any[Any[name, Array{Float64}(array)] for (name, array) in pairs]

# PicoGPT.jl

const REFERENCES = Dict{String,Module}()

function use_reference(checkout)
    get!(() -> load_reference(checkout), REFERENCES, checkout)
    checkout
end

"The reference's module, and its own model built from an MPO file."
function open_model(checkout, file)
    R = REFERENCES[checkout]
    R, build(R, read_model(file))
end

"The size of each trainable array of the reference's model, under its own name."
function weight_shapes(checkout, file)
    R, built = open_model(checkout, file)
    found = leaves!([], "", PicoMPO.is_flat(R) ? built : R.carve(built...))
    fixed(name) = first(split(name, '.')) in ("cfg", "pe", "mask")
    sizes(name => size(array) for (name, array) in found if !fixed(name))
end

"The logits (V, T, B) for the tokens `x` (T, B)."
function forward(checkout, file, x)
    R, built = open_model(checkout, file)
    Z, _ = PicoMPO.is_flat(R) ? R.gpt_forward(built, x) : R.gpt(built[1], x, built[2])
    reshape(Z, :, size(x)...)
end

loss(checkout, file, x, y) = first(loss_and_pullback(checkout, file, x, y))

"The gradient of each weight, under the reference's own name."
function gradients(checkout, file, x, y)
    _, back = loss_and_pullback(checkout, file, x, y)
    named(leaves!([], "", back()))
end

function loss_and_pullback(checkout, file, x, y)
    R, built = open_model(checkout, file)
    if PicoMPO.is_flat(R)
        Z, cache = R.gpt_forward(built, x)
        value, loss_cache = R.cross_entropy_forward(Z, y)
        value, () -> R.gpt_backward(built, cache, R.cross_entropy_backward(loss_cache))
    else
        θ, c = built
        value, back = R.loss(θ, x, y, c)
        value, () -> R.carve(back(), c)
    end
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

function reference_text(checkout, file, prompt, n, temperature, top_k, seed = nothing)
    seed === nothing || Random.seed!(seed)
    generate_text(REFERENCES[checkout], read_model(file), prompt, n; temperature, top_k)
end

"The loss before each AdamW step on one batch, and θ after the last. Generation 0.2 only."
function train(checkout, file, x, y, steps, warmup, η, ηmin, λ, clip)
    R, (θ, c) = open_model(checkout, file)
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
