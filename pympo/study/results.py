"""The finished runs of a folder, with the seeds of each model gathered."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import fmean, stdev
from typing import get_args

from pympo.errors import InputError
from pympo.picogpt.folder import RunFolder
from pympo.picogpt.settings import FREE_ON_RESUMING
from pympo.store.container import read_header
from pympo.study.grid import Family
from pympo.study.summary import Summary, read_summary, summarise

FAMILY_NAMES: dict[Family, str] = {
    "dense": "dense",
    "mpo": "MPO",
    "finetuned": "MPO, fine-tuned",
    "budget": "MPO, adaptive bonds",
    "narrow": "narrow dense",
    "low-rank": "low rank",
    "rank": "low rank, of a given rank",
    "network": "network",
}
_FLAGS_IN_MODEL_NAME = "low-rank", "budget"
_LAYER_FLAGS = *_FLAGS_IN_MODEL_NAME, "target", "modes", "sites", "from", "finetune-steps"


@dataclass(frozen=True)
class Spread:
    """The mean over seeds, and their sample standard deviation if there are several."""

    mean: float
    deviation: float | None

    @classmethod
    def of(cls, values: Iterable[float]) -> "Spread":
        values = list(values)
        return cls(fmean(values), stdev(values) if len(values) > 1 else None)


@dataclass(frozen=True)
class Group:
    """Runs that differ in their seed alone."""

    setting: str
    """The recipe, with the flags that not all of the study's runs share."""
    runs: list[Summary]

    @property
    def first(self) -> Summary:
        return self.runs[0]

    @property
    def kind(self) -> str:
        network = self.first.network
        return f"{network.name} network" if network else FAMILY_NAMES[self.first.family]

    @property
    def model(self) -> str:
        run = self.first
        name, bond = self.kind, "χ"
        if run.family == "rank":
            name, bond = "low rank", "rank"
        if run.recipe.budget and run.chi:
            return f"{name}, budget {run.recipe.budget:,}, from {bond} = {run.chi}"
        if run.family in ("narrow", "low-rank", "network") and run.chi:
            return f"{name}, size of χ = {run.chi}"
        return f"{name}, {bond} = {run.chi}" if run.chi else name

    @property
    def parameters(self) -> int:
        """The mean, since bonds that adapt end differently for each seed."""
        return round(fmean(run.parameters for run in self.runs))

    def spread(self, figure: Callable[[Summary], float]) -> Spread:
        return Spread.of(map(figure, self.runs))


class Results:
    def __init__(self, summaries: list[Summary], unfinished: list[str]) -> None:
        self.unfinished, self.corpus = unfinished, summaries[0].corpus
        if others := {s.corpus.name for s in summaries if s.corpus.sha256 != self.corpus.sha256}:
            raise InputError(
                f"The runs were trained on different texts ({self.corpus.name}, {min(others)}), so "
                "their losses do not compare; give each corpus its own folder."
            )
        if len({(s.score.tokens, s.config.vocab_size) for s in summaries}) > 1 and any(
            "architecture" in s.flags for s in summaries
        ):
            raise InputError(
                "The runs read the text as different tokens, so their losses do not compare; give "
                "each tokenizer its own folder."
            )
        self.shared_flags = dict(set.intersection(*(set(s.flags.items()) for s in summaries)))
        seeds: dict[object, dict[int, Summary]] = defaultdict(dict)
        for summary in sorted(summaries, key=_order):
            recipe = [v for k, v in asdict(summary.recipe).items() if k not in FREE_ON_RESUMING]
            seeds[*_order(summary)[:-1], *recipe, summary.config][summary.seed] = summary
        self.groups = [
            Group(self._setting(runs[0]), runs)
            for runs in (list(s.values()) for s in seeds.values())
        ]

    def _setting(self, summary: Summary) -> str:
        omitted = {*self.shared_flags, *_FLAGS_IN_MODEL_NAME}
        own = {flag: value for flag, value in summary.flags.items() if flag not in omitted}
        return f"{summary.recipe_name} {command_line(own)}".strip()

    def of_family(self, *families: Family) -> list[Group]:
        return [group for group in self.groups if group.first.family in families]

    @property
    def chis(self) -> list[int]:
        """The bonds that are uniform throughout a run. A rank is not one."""
        uniform = self.of_family("mpo", "finetuned", "narrow", "low-rank", "network")
        return sorted({group.first.chi for group in uniform if group.first.chi})

    def dense_baseline(self, group: Group) -> Group | None:
        """The dense model of the same architecture and training, if the study has it.

        The default weight decay depends on the model. So the two must have equal decays, or both
        have their default.
        """
        run = group.first

        def training(other: Summary) -> tuple[str, dict[str, str]]:
            ignored = *_LAYER_FLAGS, "weight-decay"
            return other.recipe_name, {k: v for k, v in other.flags.items() if k not in ignored}

        def decays_alike(other: Summary) -> bool:
            return other.recipe.weight_decay == run.recipe.weight_decay

        baselines = [
            dense
            for dense in self.of_family("dense")
            if training(dense.first) == training(run)
            and (decays_alike(dense.first) or "weight-decay" not in dense.first.flags | run.flags)
        ]
        baselines.sort(key=lambda dense: (not decays_alike(dense.first), len(dense.first.flags)))
        return baselines[0] if baselines else None


def command_line(flags: dict[str, str]) -> str:
    switches = {"True": "--{}", "False": "--no-{}"}
    words = (switches.get(v, "--{} {}").format(flag, v) for flag, v in sorted(flags.items()))
    return visible(" ".join(words))


def visible(text: str) -> str:
    """With control characters and undecodable bytes spelled out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def _order(run: Summary) -> tuple[str, str, int, str, int, int, int]:
    family = get_args(Family).index(run.family)
    flags = command_line({k: v for k, v in run.flags.items() if k not in _FLAGS_IN_MODEL_NAME})
    network = run.network.name if run.network else ""
    return run.recipe_name, flags, family, network, run.recipe.budget, run.chi or 0, run.seed


def read_results(path: Path) -> Results:
    """From the summaries of a sweep. A run of `pympo train` has none, and is summarised now."""
    if not path.is_dir():
        raise InputError(f"There is no folder {path}; name the folder of a sweep.")
    summaries, unfinished = [], []
    for folder in map(RunFolder, [path, *sorted(filter(Path.is_dir, path.iterdir()))]):
        if folder.summary_file.exists():
            summaries.append(read_summary(folder.summary_file))
        elif folder.settings_file.exists():
            steps = folder.read_settings().recipe.steps
            if (file := folder.weights_file) and read_header(file).get("step", steps) == steps:
                summaries.append(summarise(folder))
            else:
                unfinished.append(folder.path.name)
    if not summaries:
        raise InputError(f"{path} holds no finished run; name the folder of a sweep.")
    return Results(summaries, unfinished)
