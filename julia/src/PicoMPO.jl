"""
    PicoMPO

Matrix Product Operators, and the models that `pympo export` writes.

    using PicoMPO
    reference = load_reference("PicoGPT.jl")
    print(generate_text(reference, read_model("model.mpo"), "ROMEO:", 200))
"""
module PicoMPO

using LinearAlgebra
using SHA: sha256

export MPO, bonds, tt_svd, decompose
export Model, read_model, write_model
export load_reference, build, generate_text

include("mpo.jl")
include("tt_svd.jl")
include("model.jl")
include("files.jl")
include("reference.jl")

end
