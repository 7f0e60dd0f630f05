"""PicoGPT: the same function as PicoGPT.jl, with dense or MPO layers."""
