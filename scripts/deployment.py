"""Export compressed models, and set them beside their rivals in docs/deployment.md."""

import unicodedata
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import click
from benchmarks import report
from benchmarks.deployed import encoder_decoders, llama_cpp, page
from benchmarks.deployed.contest import Contest
from benchmarks.deployed.workloads import Classification, Perplexity, Retrieval
from benchmarks.pretrained import Workshop, work_option

from pympo.errors import PympoError

SECTIONS: dict[str, Any] = {"deployed": page}
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)
_ROOT = Path(__file__).resolve().parents[1]
_WINDOWS = 16


def embedder(shop: Workshop, train: Path, test: Path) -> dict[str, Any]:
    source = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
    contest = Contest(shop, "embedder", source, train)
    contest.add_rounding_only("46MB")
    key = contest.add("--size 30MB")
    contest.add("--size 18MB --scripts latin")
    latin = shop.folder / "latin.txt"
    lines = train.read_text("utf-8").splitlines(keepends=True)
    latin.write_text("".join(filter(_is_latin, lines)), "utf-8")
    contest.add("--size 30MB", latin, ", calibrated on Latin letters only")
    workload = Retrieval(test, contest.original)
    own = partial(workload.cosine_with, contest.folder(key), contest.session(key))
    return {
        "embedder": contest.rows(workload),
        "own_cosine": shop.remembered("embedder-own", own),
    }


def classifier(shop: Workshop, train: Path, development: Path) -> dict[str, Any]:
    source = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
    contest = Contest(shop, "classifier", source, train)
    contest.add_rounding_only("20MB")
    contest.add("--size 20MB")
    contest.add("--size 20MB --heal --heal-steps 300")
    contest.add("--budget 0.27 --bits 8 --heal --heal-steps 300")
    return {"classifier": contest.rows(Classification(development))}


def language_models(shop: Workshop, wikitext: Path, programs: Path | None) -> dict[str, Any]:
    results: dict[str, Any] = {}
    for name, source, size in (
        ("gpt2", "openai-community/gpt2", "60MB"),
        ("smollm2", "HuggingFaceTB/SmolLM2-135M-Instruct", "75MB"),
    ):
        contest = Contest(shop, name, source)
        contest.add(f"--size {size}")
        excerpts = shop.folder / f"{name}-excerpts.txt"
        results[name] = contest.rows(Perplexity(contest.tokenizer, wikitext, _WINDOWS, excerpts))
        results[f"{name}-torch"] = contest.generation(f"--size {size}")
    if programs:
        rival = partial(llama_cpp.contest, programs, source, excerpts, shop.folder / "gguf")
        results["llama.cpp"] = shop.remembered("llama-cpp", rival)
    return results


def _is_latin(line: str) -> bool:
    return all(unicodedata.name(c, "").startswith("LATIN") for c in line if c.isalpha())


@click.command(help=f"{__doc__} A model whose data are not named keeps its stored results.")
@click.option("--tatoeba", type=_FILE, nargs=2, help="Lines to calibrate on, and pairs to score.")
@click.option("--sst2", type=_FILE, nargs=2, help="SST-2's training and development rows.")
@click.option("--wikitext", type=_FILE, help="WikiText-2's raw test split.")
@click.option("--speech", type=_FOLDER, help="Clips, in train/ and test/. It needs --wikitext.")
@click.option("--llama-cpp", "programs", type=_FOLDER, help="The folder of llama.cpp's programs.")
@work_option("deployment")
def main(
    tatoeba: tuple[Path, Path] | None,
    sst2: tuple[Path, Path] | None,
    wikitext: Path | None,
    speech: Path | None,
    programs: Path | None,
    work: Path,
) -> None:
    shop, docs = Workshop(work), _ROOT / "docs"

    def measure() -> dict[str, Any]:
        results = report.stored_results("deployed", docs)
        results |= embedder(shop, *tatoeba) if tatoeba else {}
        results |= classifier(shop, *sst2) if sst2 else {}
        results |= {"t5": encoder_decoders.translation(shop, *tatoeba)} if tatoeba else {}
        if speech and wikitext:
            results["whisper"] = encoder_decoders.speech(shop, speech, wikitext)
        return results | (language_models(shop, wikitext, programs) if wikitext else {})

    try:
        if tatoeba or sst2 or wikitext:
            report.record("deployed", SimpleNamespace(measure=measure), docs)
        click.echo(report.publish("deployed", SECTIONS["deployed"], docs, "scripts/deployment.py"))
        if "embedder" in (results := report.stored_results("deployed", docs)):
            report.fill_blocks(_ROOT / "README.md", {"embedder": page.headline(results)})
    except (PympoError, OSError) as error:
        raise click.ClickException(str(error)) from error


if __name__ == "__main__":
    main()
