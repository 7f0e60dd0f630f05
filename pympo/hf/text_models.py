"""What kind of text model a transformers network is, and which inputs it takes."""

from itertools import dropwhile
from typing import Any

import torch
from torch import Tensor, nn

from pympo.data.chats import Chat
from pympo.errors import InputError, option
from pympo.hf.architectures import is_transformers_model


def base_model(network: Any) -> Any:
    """The model inside PEFT's wrapper, or else `network` itself."""
    return network.get_base_model() if hasattr(network, "get_base_model") else network


def is_huggingface_model(network: nn.Module) -> bool:
    return is_transformers_model(base_model(network))


def reads_text(network: nn.Module) -> bool:
    return is_huggingface_model(network) and base_model(network).main_input_name == "input_ids"


def reads_speech(network: nn.Module) -> bool:
    is_ours = is_huggingface_model(network)
    return is_ours and base_model(network).main_input_name in ("input_features", "input_values")


def decodes_text(network: nn.Module) -> bool:
    """Whether it is an encoder and a decoder, with a head that generates tokens."""
    model = base_model(network)
    is_pair = getattr(model.config, "is_encoder_decoder", False)
    return is_pair and model.can_generate() and model.get_output_embeddings() is not None


def is_text_classifier(network: nn.Module) -> bool:
    names = (kind.__name__ for kind in type(base_model(network)).__mro__)
    return reads_text(network) and any(name.endswith("ForSequenceClassification") for name in names)


def class_names(classifier: Any) -> list[str]:
    return [str(name) for _, name in sorted(classifier.config.id2label.items())]


def chooses_one_class(classifier: Any) -> bool:
    """Rather than several, or a number."""
    config = classifier.config
    return config.num_labels > 1 and config.problem_type in (None, "single_label_classification")


def is_causal(network: nn.Module) -> bool:
    model = base_model(network)
    if not reads_text(model) or getattr(model.config, "is_encoder_decoder", False):
        return False
    from transformers import MODEL_FOR_CAUSAL_LM_MAPPING

    return model.can_generate() and type(model.config) in MODEL_FOR_CAUSAL_LM_MAPPING


def max_positions(network: Any) -> int | None:
    """The most tokens that it takes at once, if it has a limit."""
    positions = getattr(network.config.get_text_config(), "max_position_embeddings", None) or 0
    if positions <= 0:
        return None
    for name, module in network.named_modules():
        padding = getattr(module, "padding_idx", None)
        if name.endswith("position_embeddings") and padding is not None:
            return positions - padding - 1  # RoBERTa and its kin count from after the padding's id
    return positions


def has_learned_positions(network: Any, positions: int) -> bool:
    """Whether a table other than the vocabulary's has a row for each position."""
    tables = (each for each in network.modules() if hasattr(each, "num_embeddings"))
    words = network.get_input_embeddings()
    return any(0 <= t.num_embeddings - positions <= 2 for t in tables if t is not words)


def padding_side(network: Any) -> str:
    """On the right, which keeps the positions, but for XLNet, which reads the last one."""
    summary = getattr(network.config.get_text_config(), "summary_type", None)
    return "left" if summary == "last" else "right"


def with_decoder_inputs(network: Any, batch: dict[str, Tensor]) -> dict[str, Tensor]:
    """A decoder that cannot generate is given the encoder's input, as BART gives it itself."""
    if not getattr(network.config, "is_encoder_decoder", False):
        return batch
    shifted = batch["input_ids"].roll(1, dims=1)
    shifted[:, 0] = getattr(network.config, "decoder_start_token_id", None) or 0
    return batch | {"decoder_input_ids": shifted}


def opening_token(tokenizer: Any) -> int | None:
    """The id that the tokenizer puts before every text, if it does. An added EOS is not one."""
    bare, whole = (tokenizer("a", add_special_tokens=add)["input_ids"] for add in (False, True))
    return whole[0] if bare and len(whole) > len(bare) and whole[: len(bare)] != bare else None


def with_one_bos(ids: list[int], bos: int | None) -> list[int]:
    """Chat templates and users write the token themselves, and the tokenizer would add another."""
    return ids if bos is None else [bos, *dropwhile(bos.__eq__, ids)]


def end_tokens(network: Any, tokenizer: Any) -> list[int]:
    """The ids at which generation stops, with the tokenizer's EOS first if it is one of them."""
    configs = getattr(network, "generation_config", None), network.config.get_text_config()
    stated = (getattr(each, "eos_token_id", None) for each in (*configs, tokenizer))
    ids: Any = next((each for each in stated if each not in (None, [])), [])
    ids = [ids] if isinstance(ids, int) else ids
    return sorted(ids, key=lambda token: token != tokenizer.eos_token_id)


def encode_record(
    tokenizer: Any, record: str | Chat, bos: int | None, ends: list[int]
) -> list[int]:
    """The ids of a text or a chat, from one `bos` to one of `ends`, if the model has them."""
    text = record if isinstance(record, str) else _rendered(tokenizer, record)
    end_marks = tuple(filter(None, tokenizer.convert_ids_to_tokens(ends)))
    if text.rstrip().endswith(end_marks):  # many templates put a line break after it
        text = text.rstrip()
    ids = with_one_bos(tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"], bos)
    has_end = any(token in ends for token in ids[bos is not None :][-1:])
    return ids if has_end else ids + ends[:1]


def encode_prompt(tokenizer: Any, prompt: str, chat: bool) -> Tensor:
    """The ids (1, length) of a text, or of a user's turn and the start of the model's answer.

    They start as a record does in fine-tuning, and have no end token.
    """
    if chat:
        if not tokenizer.chat_template:
            raise InputError(
                f"The model has no chat template; leave out {option('chat')}, "
                "or use a model that was tuned to follow instructions."
            )
        turn = Chat("a user's message", [{"role": "user", "content": prompt}])
        remedy = f"leave out {option('chat')}, and write the prompt in the model's format"
        prompt = _through_template(tokenizer, turn, remedy, add_generation_prompt=True)
    ids = tokenizer(prompt, add_special_tokens=False)["input_ids"]
    return torch.tensor([with_one_bos(ids, opening_token(tokenizer))], dtype=torch.int64)


def _rendered(tokenizer: Any, chat: Chat) -> str:
    if tokenizer.chat_template:
        return _through_template(tokenizer, chat, "mend or remove that record")
    if not chat.is_completion:
        raise InputError(
            f"{chat.place} holds chat messages, and the model has no chat template; use a model "
            "that was tuned to follow instructions, or records with a prompt and a completion."
        )
    *above, prompt, completion = chat.contents
    is_spaced = prompt[-1].isspace() or completion[0].isspace()
    return "\n".join([*above, prompt + completion] if is_spaced else chat.contents)


def _through_template(tokenizer: Any, chat: Chat, remedy: str, **options: bool) -> str:
    from jinja2 import TemplateError

    try:
        return tokenizer.apply_chat_template(chat.messages, chat.tools, tokenize=False, **options)
    except (TemplateError, TypeError, ValueError) as error:
        cause = str(error).strip().partition("\n")[0][:200]
        place = chat.place[0].lower() + chat.place[1:]
        raise InputError(
            f"The model's chat template fails on {place} ({cause}); {remedy}."
        ) from error
