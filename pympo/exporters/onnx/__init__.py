"""Exporting a model to ONNX, with its weights as small as they are in pympo.

1. `signatures` wraps the model in the inputs and outputs that Optimum's exports have.
2. `tracing` has torch export that wrapper, with a placeholder node for each layer.
3. `lowering` replaces each placeholder by the operators that suit the layer's format.
4. `rewriting` suits the graph to onnxruntime, and `graph` removes all that it does not need.
5. `export` writes the fastest graph that `check` finds to agree with the model in onnxruntime.
6. `folder` puts the config and the `tokenizer` beside it.

An encoder-decoder is two graphs. `branches` lets one decoder serve the first step and the later
ones, and `generation` decodes with it.

Every module but this one needs the extra `onnx`.
"""
