"""A small Llama from scratch, as an MPO, as low rank and as a narrower dense model of equal size.

    python scripts/llama.py

It trains a tokenizer on the training split of Tiny Shakespeare, tries the same rates for each model
within that split, and then trains each at its best rate on three seeds. The same call again
resumes. The scores are kept in experiments/llama.json, from which results.py writes the table.
"""

import json
from pathlib import Path
from typing import Any

import click
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, trainers
from transformers import LlamaConfig, PreTrainedTokenizerFast

import pympo
from pympo.data.corpus import read_corpus
from pympo.errors import PympoError
from pympo.system.cpu import keep_freed_memory

SCORES = Path(__file__).parents[1] / "experiments" / "llama.json"
VOCABULARY, END = 512, "<|endoftext|>"
MODELS: dict[str, dict[str, Any]] = {
    "MPO": {"chi": 10},
    "low rank": {"chi": 10, "low_rank": True, "mlp_width": 357},
    "narrow dense": {"dense": True, "width": 48, "mlp_width": 180},
}
OPTIONS: dict[str, Any] = {"context": 64, "batch_size": 16, "heads": 4, "device": "cpu"}
OPTIONS |= {"eval_every": 10_000, "save_every": 300, "resume": True, "progress": False}
RATES, TUNING_STEPS = (0.003, 0.006, 0.012, 0.024), 400
SEEDS, STEPS = (0, 1, 2), 1_000


def write_architecture(folder: Path, text: str) -> None:
    """A byte-level BPE of the text, and the config of a Llama that reads it."""
    bpe = Tokenizer(models.BPE())
    bpe.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    bpe.decoder = decoders.ByteLevel()
    trainer = trainers.BpeTrainer(
        vocab_size=VOCABULARY,
        special_tokens=[END],
        initial_alphabet=pre_tokenizers.ByteLevel.alphabet(),
        show_progress=False,
    )
    bpe.train_from_iterator([text], trainer)
    PreTrainedTokenizerFast(tokenizer_object=bpe, eos_token=END).save_pretrained(folder)
    sizes: dict[str, Any] = {"hidden_size": 128, "intermediate_size": 384, "num_hidden_layers": 4}
    sizes |= {"num_attention_heads": 4, "vocab_size": VOCABULARY, "tie_word_embeddings": True}
    LlamaConfig(**sizes, bos_token_id=None, eos_token_id=0).save_pretrained(folder)


def measure(data: str, out: Path) -> dict[str, Any]:
    corpus = read_corpus(data)
    text, architecture = corpus.text(corpus.span("train")), out / "llama"
    if not (architecture / "config.json").exists():
        write_architecture(architecture, text)
    (out / "training.txt").write_bytes(text.encode())

    def train(model: str, name: str, **options: Any) -> dict[str, Any]:
        folder = out / f"{model.replace(' ', '-')}-{name}"
        run = pympo.train(
            architecture=architecture, out=folder, **OPTIONS | MODELS[model] | options
        )
        click.echo(f"{folder.name}: {run.score.loss:.4f}")
        size = sum(parameter.numel() for parameter in run.model.parameters())
        return {"parameters": size, "lr": options["lr"], **vars(run.score)}

    tuning: dict[str, Any] = {"data": out / "training.txt", "steps": TUNING_STEPS}
    trials = {m: [train(m, f"lr{lr}", lr=lr, **tuning) for lr in RATES] for m in MODELS}
    rates = {model: min(trials[model], key=lambda run: run["loss"])["lr"] for model in MODELS}
    final: dict[str, Any] = {"data": data, "steps": STEPS}
    runs = [{m: train(m, f"seed{s}", lr=rates[m], seed=s, **final) for m in MODELS} for s in SEEDS]
    return {
        "characters": len(corpus.span("val")),
        "models": {m: {"tuning": trials[m], "seeds": [each[m] for each in runs]} for m in MODELS},
    }


@click.command(help="Train a small Llama as an MPO, as low rank and as a narrower dense model.")
@click.option("--out", type=click.Path(path_type=Path), default="runs/llama", show_default=True)
def main(out: Path) -> None:
    keep_freed_memory()
    try:
        SCORES.write_text(json.dumps(measure("shakespeare", out), indent=1) + "\n")
    except (PympoError, OSError) as error:
        raise click.ClickException(str(error)) from error


if __name__ == "__main__":
    main()
