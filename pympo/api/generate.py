"""`pympo.generate`: text from any language model."""

import torch

from pympo.api.models import device_for, open_task
from pympo.arguments.base import verb
from pympo.arguments.inference import GenerateArguments
from pympo.errors import InputError
from pympo.system.cpu import using_threads
from pympo.system.progress import showing
from pympo.tasks import CharacterModel, LanguageModel


@verb(GenerateArguments)
def generate(asked: GenerateArguments) -> str:
    """Continue a text, drawing each token from softmax(logits / temperature).

    Returns:
        The prompt followed by the new text, or with `chat` the answer alone.

    Example:
        >>> import pympo
        >>> text = pympo.generate("shakespeare-tiny", "ROMEO:", 20, seed=0)
        >>> text[:6], len(text)
        ('ROMEO:', 26)
    """
    pieces: list[str] = []

    def write(piece: str) -> None:
        pieces.append(piece)
        if asked.stream:
            asked.stream(piece)

    with showing(asked.progress), using_threads(asked.threads):
        task = open_task(asked.model, device_for(asked.model, asked.device), asked.tokenizer)
        if not isinstance(task, LanguageModel):
            kind = type(task.network).__name__
            raise InputError(f"The model is a {kind}; name a PicoGPT or a causal language model.")
        task.stream(
            _opening(task) if asked.prompt is None else asked.prompt,
            asked.tokens,
            write,
            chat=asked.chat,
            temperature=1.0 if asked.temperature is None else asked.temperature,
            top_k=asked.top_k,
            seed=int(torch.randint(2**63 - 1, ())) if asked.seed is None else asked.seed,
        )
    return "".join(pieces)


def _opening(task: LanguageModel) -> str:
    if not isinstance(task, CharacterModel):
        return "The"
    characters: str = task.network.alphabet.characters
    return "\n" if "\n" in characters else characters[0]
