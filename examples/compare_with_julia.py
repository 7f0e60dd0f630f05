"""Compare pympo with Julia. Name a checkout of PicoGPT.jl, or `upstream`, to add its logits."""

import sys

import pympo

model = pympo.load("shakespeare-chi16").double()
W, tokens = model.blocks[0].mlp.up.weight.detach(), model.alphabet.encode("ROMEO:")[None]
with pympo.Reference(*sys.argv[1:]) as julia:
    ours, theirs = (side.tt_svd(W, (8, 8, 8), (4, 4, 8), chi=8) for side in (pympo, julia))
    print(f"TT-SVD differs by {(pympo.to_matrix(ours) - julia.to_matrix(theirs)).abs().max():.0e}")
    if julia.checkout:
        print(f"Logits differ by {(model(tokens) - julia.forward(model, tokens)).abs().max():.0e}")
