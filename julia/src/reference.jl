# Running a Model in PicoGPT.jl. Generation 0.1 is a set of flat files; 0.2 is a package.

const FLAT_FILES = ["config.jl", "tensor_ops.jl", "attention.jl", "model.jl", "generate.jl"]

"""
    load_reference(checkout) -> Module

Load a checkout of either generation of PicoGPT.jl into a module of its own. Where PicoGPT.jl is
loaded already, pass `PicoGPT` (0.2) or `Main` (0.1) to `build` and `generate_text` instead.
"""
function load_reference(checkout)
    sandbox = new_module()
    package, flat = abspath(checkout, "src", "PicoGPT.jl"), abspath.(checkout, FLAT_FILES)
    if isfile(package)
        Base.include(sandbox, package)
        return Core.eval(sandbox, :PicoGPT)
    end
    all(isfile, flat) || throw(ArgumentError("$checkout is not a checkout of PicoGPT.jl"))
    foreach(file -> Base.include(sandbox, file), flat)
    sandbox
end

"Unlike a bare `Module()`, this has its own `include`."
new_module() = Core.eval(Module(), :(module Reference end))

is_flat(reference::Module) = isdefined(reference, :init_gpt)

"""
    build(reference, model)

The reference's own model with every MPO contracted, in Float64: a `GPT` for generation 0.1, and
`(θ, c)` for 0.2.
"""
build(reference::Module, model::Model) = Base.invokelatest(build_now, reference, model)

function build_now(reference, model)
    weights = dense.(weights_in_order(model))
    if is_flat(reference)
        gpt = reference.init_gpt(reference.GPTConfig(model.config...))
        foreach(copyto!, flat_arrays(gpt), weights)
        gpt
    else
        reduce(vcat, [Vector{Float64}(vec(W)) for W in weights]), reference.Config(model.config...)
    end
end

"The arrays of a 0.1 `GPT` in the order of θ."
function flat_arrays(gpt)
    arrays = Array[gpt.E_tok]
    for b in gpt.blocks
        a = b.attn
        push!(arrays, b.ln1_gamma, b.ln1_beta, a.Wq, a.bq, a.Wk, a.bk, a.Wv, a.bv, a.Wo, a.bo)
        push!(arrays, b.ln2_gamma, b.ln2_beta, b.W1, b.b1, b.W2, b.b2)
    end
    push!(arrays, gpt.ln_f_gamma, gpt.ln_f_beta, gpt.W_out, gpt.b_out)
end

"""
    generate_text(reference, model, prompt, n; temperature = 1, top_k = 0) -> String

The prompt and `n` more characters, drawn by the reference's `generate`. Temperature 0 is greedy.
Only generation 0.1 has `top_k`.
"""
function generate_text(reference::Module, model::Model, prompt, n; temperature = 1, top_k = 0)
    top_k == 0 || Base.invokelatest(is_flat, reference) ||
        throw(ArgumentError("generation 0.2 of PicoGPT.jl has no top_k"))
    isempty(prompt) && throw(ArgumentError("the prompt needs at least one character"))
    unknown = setdiff(collect(prompt), model.alphabet)
    isempty(unknown) || throw(ArgumentError("the model's alphabet lacks $(repr(String(unknown)))"))
    tokens = Vector{Int}(indexin(collect(prompt), model.alphabet))
    built = build(reference, model)
    tokens = Base.invokelatest() do
        is_flat(reference) ?
            reference.generate(built, tokens, n; temperature = Float64(temperature), top_k) :
            reference.generate(built..., tokens, n; τ = temperature)
    end
    String(model.alphabet[tokens])
end
