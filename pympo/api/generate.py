"""`pympo.generate`: text from a language model, a translator or a speech model."""

from typing import Any

import torch

from pympo.api.models import device_for, open_task
from pympo.arguments.base import verb
from pympo.arguments.inference import GenerateArguments
from pympo.errors import InputError, option
from pympo.system.cpu import using_threads
from pympo.system.progress import showing
from pympo.tasks import CharacterModel, EncoderDecoder, LanguageModel


@verb(GenerateArguments)
def generate(asked: GenerateArguments) -> str:
    """Continue or translate a text, or transcribe a clip.

    Each token is drawn from softmax(logits / temperature).

    Returns:
        The prompt followed by the new text, or with `chat` the answer alone. A translator or
        a speech model gives only its own text.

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
        task = task.hearing(asked.language)
        seed = int(torch.randint(2**63 - 1, ())) if asked.seed is None else asked.seed
        settings: dict[str, Any] = {"top_k": asked.top_k, "seed": seed}
        if isinstance(task, LanguageModel):
            prompt = _opening(task) if asked.prompt is None else asked.prompt
            settings["temperature"] = 1.0 if asked.temperature is None else asked.temperature
            task.stream(prompt, asked.tokens, write, chat=asked.chat, **settings)
        elif isinstance(task, EncoderDecoder):
            if asked.chat:
                raise InputError(f"{option('chat')} is for a language model; leave it out.")
            settings["temperature"] = asked.temperature or 0.0
            task.stream(asked.prompt, asked.tokens, write, **settings)
        else:
            raise InputError(
                f"The model is a {type(task.network).__name__}; name a PicoGPT, a causal language "
                "model, a translator or a model that transcribes speech."
            )
    return "".join(pieces)


def _opening(task: LanguageModel) -> str:
    if not isinstance(task, CharacterModel):
        return "The"
    characters: str = task.network.alphabet.characters
    return "\n" if "\n" in characters else characters[0]
