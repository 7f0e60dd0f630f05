"""A Llama in llama.cpp: its GGUF file, rounded with an importance matrix, and scored."""

import json
import re
import subprocess
from functools import partial
from pathlib import Path
from typing import Any

import torch

from benchmarks.deployed.workloads import WINDOW
from benchmarks.pretrained import Row
from pympo.api.models import open_task

_OTHERS = "--token-embedding-type", "iq4_nl", "--tensor-type", "attn_|ffn_up|ffn_gate=iq4_nl"
TYPES = {
    "Q4_K_M": ["Q4_K_M"],
    "IQ4_NL throughout": ["--pure", "IQ4_NL"],
    "IQ4_NL, and IQ3_S where it fits": [*_OTHERS, "--tensor-type", "ffn_down=iq3_s", "IQ4_NL"],
    "IQ4_NL, and Q3_K where it fits": [*_OTHERS, "--tensor-type", "ffn_down=q3_k", "IQ4_NL"],
}
"""Its smaller types need rows of a multiple of 256, which in SmolLM2 only `ffn_down` has."""


def contest(programs: Path, source: str, text: Path, folder: Path) -> list[Row]:
    """float16 and each of `TYPES`. The model's own text calibrates, as it does for pympo."""
    task = open_task(source)
    whole, own, matrix = (folder / name for name in ("f16.gguf", "own.txt", "imatrix.gguf"))
    folder.mkdir(parents=True, exist_ok=True)
    _write_gguf(task.network, task.tokenizer, whole)
    batches: Any = task.calibration_batches(None)
    rows = (row for batch in batches for row in batch)
    own.write_text("\n".join(task.tokenizer.decode(row) for row in rows), "utf-8")

    run, threads = partial(_run, programs), ("-t", torch.get_num_threads())
    run("imatrix", "-m", whole, "-f", own, "-o", matrix, "--process-output", "--no-ppl", *threads)
    files = {"float16": whole}
    for number, (label, (*flags, kind)) in enumerate(TYPES.items()):
        files[label] = folder / f"{number}.gguf"
        run("quantize", "--imatrix", matrix, *flags, whole, files[label], kind)

    def measure(label: str, file: Path) -> Row:
        printed = run("perplexity", "-m", file, "-f", text, "-c", WINDOW, "--no-escape", *threads)
        (perplexity,) = re.findall(r"Final estimate: PPL = ([\d.]+)", printed)
        sizes = {"label": label, "bytes": file.stat().st_size}
        return sizes | {"perplexity": float(perplexity)}

    return [measure(*each) for each in files.items()]


def _run(programs: Path, name: str, *words: object) -> str:
    command = [str(programs / f"llama-{name}"), *map(str, words)]
    done = subprocess.run(command, check=True, capture_output=True, text=True, errors="replace")
    return done.stdout + done.stderr


def _write_gguf(model: Any, tokenizer: Any, file: Path) -> None:
    import gguf

    config, writer = model.config, gguf.GGUFWriter(file, "llama")
    writer.add_block_count(config.num_hidden_layers)
    writer.add_context_length(config.max_position_embeddings)
    writer.add_embedding_length(config.hidden_size)
    writer.add_feed_forward_length(config.intermediate_size)
    writer.add_head_count(config.num_attention_heads)
    writer.add_head_count_kv(config.num_key_value_heads)
    writer.add_layer_norm_rms_eps(config.rms_norm_eps)
    writer.add_rope_freq_base(config.rope_parameters["rope_theta"])

    merges = json.loads(tokenizer.backend_tokenizer.to_str())["model"]["merges"]
    ids, kinds = range(config.vocab_size), gguf.TokenType
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("smollm")
    writer.add_token_list(tokenizer.convert_ids_to_tokens(list(ids)))
    special = tokenizer.added_tokens_decoder
    writer.add_token_types([kinds.CONTROL if k in special else kinds.NORMAL for k in ids])
    writer.add_token_merges([" ".join(pair) for pair in merges])
    writer.add_bos_token_id(config.bos_token_id)
    writer.add_eos_token_id(config.eos_token_id)
    writer.add_add_bos_token(False)

    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, config.num_hidden_layers)
    for name, weight in model.named_parameters():
        if name.endswith(("q_proj.weight", "k_proj.weight")):  # it rotates neighbours, not halves
            weight = (
                weight.unflatten(0, (-1, 2, config.head_dim // 2)).transpose(1, 2).flatten(0, 2)
            )
        weight = weight.detach().to(torch.float16 if weight.ndim == 2 else torch.float32)
        writer.add_tensor(f"{names.get_name(name.removesuffix('.weight'))}.weight", weight.numpy())
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
