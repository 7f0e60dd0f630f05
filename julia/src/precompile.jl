# From Julia 1.9, code that runs while a package is precompiled is stored in compiled form. So the
# first product or text of a session, and each `pympo parity`, need not wait for the compiler.

function precompile_algebra()
    A = tt_svd([sin(i * j) for i in 1:4, j in 1:4], [2, 2], [2, 2]; chi = 2, tol = 0.0)
    B = round_mpo(2.0 * A * A' - A; chi = 2)
    A * ones(4), A * ones(4, 2), norm(A), dot(A, A), bonds(B), bond_entropies(B)
end

function precompile_model(::Type{T}) where {T}
    config = Config((4, 4, 2, 1, 3, 4))
    model = Model(zeros(T, dense_parameters(config)), config, "abcd")
    model.weights["Wout"] = MPO([ones(T, 1, 2, 2, 1), ones(T, 1, 2, 2, 1)])
    mktemp() do path, _
        model = read_model(write_model(path, model))
    end
    flatten(T, weights_in_order(contract(model))), logits(contract(model), [1 2; 3 4])
    generate(model, "a", 1), generate(model, "a", 1; temperature = 0)
end

if VERSION ≥ v"1.9" && ccall(:jl_generating_output, Cint, ()) == 1
    precompile_algebra()
    foreach(precompile_model, (Float32, Float64))
end
