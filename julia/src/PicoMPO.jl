"""
    PicoMPO

Matrix Product Operators, and the PicoGPT models that `pympo export` writes.

    using PicoMPO
    model = read_model("model.mpo")
    print(generate(model, "ROMEO:", 200; temperature = 0.8))
"""
module PicoMPO

using LinearAlgebra
using Random: AbstractRNG, default_rng
using SHA: sha256

export MPO, bonds, tt_svd, decompose, round_mpo, bond_spectra, bond_entropies
export Model, read_model, write_model, contract, logits, generate
export load_reference, build, generate_text

include("arguments.jl")
include("kernels.jl")

include("mpo.jl")
include("products.jl")
include("algebra.jl")
include("truncation.jl")
include("matrix_interface.jl")
include("bands.jl")

include("model.jl")
include("transformer.jl")
include("sampling.jl")
include("files.jl")
include("network.jl")
include("rounded.jl")
include("reference.jl")

include("precompile.jl")

end
