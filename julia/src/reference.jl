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
    build(reference, model, T = Float64)

The reference's own model, with every MPO contracted: `(θ, c)` with θ of type `T` for generation
0.2, and a `GPT`, which is always Float64, for 0.1. `Model` is the way back.

    θ, c = build(PicoGPT, model, Float32)  # its save_checkpoint takes only Float32
"""
function build(reference::Module, model::Model, T = Float64)
    T isa Type && T <: AbstractFloat || refuse("T", "a floating-point type", T)
    Base.invokelatest(build_now, reference, model, T)
end

function build_now(reference, model, T)
    weights = weights_in_order(contract(model))
    is_flat(reference) || return flatten(T, weights), reference.Config(model.config...)
    T == Float64 || refuse("T", "Float64 for generation 0.1 of PicoGPT.jl", T)
    gpt = reference.init_gpt(reference.GPTConfig(model.config...))
    foreach(copyto!, flat_arrays(gpt), weights)
    gpt
end

flatten(T, arrays) = foldl((θ, array) -> append!(θ, vec(array)), arrays; init = T[])

function Model(gpt, alphabet)
    hasproperty(gpt, :cfg) || refuse("gpt", "a GPT of PicoGPT.jl 0.1", typeof(gpt))
    c = gpt.cfg
    config = Config((c.vocab_size, c.d_model, c.n_heads, c.n_layers, c.seq_len, c.d_ff))
    Model(flatten(Float64, flat_arrays(gpt)), config, alphabet)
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
Only generation 0.1 has `top_k`. This contracts every MPO; PicoMPO's own `generate` does not.
"""
function generate_text(reference::Module, model::Model, prompt, n; temperature = 1, top_k = 0)
    require_sampling_settings(n, temperature, top_k)
    top_k == 0 || Base.invokelatest(is_flat, reference) ||
        throw(ArgumentError("generation 0.2 of PicoGPT.jl has no top_k"))
    tokens = encode(model, "prompt", prompt)
    built = build(reference, model)
    tokens = Base.invokelatest() do
        is_flat(reference) ?
            reference.generate(built, tokens, n; temperature = Float64(temperature), top_k) :
            reference.generate(built..., tokens, n; τ = temperature)
    end
    String(model.alphabet[tokens])
end
