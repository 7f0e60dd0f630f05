"""Quality, bytes, memory and speed of exported models in onnxruntime, beside its own quantisers.

`contest` makes and measures the files of one model, `workloads` scores them, `runtime` runs them,
`llama_cpp` measures that rival, and `encoder_decoders` does all that for translation and speech.
`page` turns the results into the tables and the figure of docs/deployment.md.
"""
