import json
import random
from itertools import islice
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F

import pympo
from pympo.api.models import open_task
from pympo.system.devices import Workers

T = pytest.importorskip("transformers", reason="needs the extra hf")
tokenizers = pytest.importorskip("tokenizers", reason="needs the extra hf")

WORDS = ["?", "<s>", "</s>", "user", "reply", *"abcdefgh"]
TEXT = " ".join(random.Random(0).choices(WORDS[5:], k=1_000))


def make(template="<s> $A", positions=16, chat=None, eos=None):
    """A small Llama in the folder `model`. Its config names another BOS than its tokenizer."""
    words = tokenizers.Tokenizer(
        tokenizers.models.WordLevel({w: k for k, w in enumerate(WORDS)}, "?")
    )
    words.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    words.post_processor = tokenizers.processors.TemplateProcessing(
        single=template, special_tokens=[("<s>", 1), ("</s>", 2)]
    )
    tokenizer = T.PreTrainedTokenizerFast(tokenizer_object=words, chat_template=chat)
    sizes = {"vocab_size": len(WORDS), "hidden_size": 16, "intermediate_size": 16}
    sizes |= {"num_hidden_layers": 1, "num_attention_heads": 2, "initializer_range": 0.5}
    config = T.LlamaConfig(
        **sizes, max_position_embeddings=positions, bos_token_id=0, eos_token_id=eos
    )
    model = T.LlamaForCausalLM(config).eval()
    pympo.save(model, "model", tokenizer=tokenizer, overwrite=True)
    Path("text.txt").write_text(TEXT)
    return model


def test_every_token_is_scored_once_after_bos():
    model = make()
    ids = torch.tensor([WORDS.index(word) for word in TEXT.split()])
    with torch.no_grad():
        losses = [
            F.cross_entropy(
                model(F.pad(w[:-1], (1, 0), value=1)[None]).logits[0], w, reduction="sum"
            )
            for w in ids.split(16)
        ]
    score = pympo.evaluate("model", "text.txt", "all")
    assert (score.loss, score.tokens) == (pytest.approx(float(sum(losses)) / 1_000), 1_000)


@pytest.mark.parametrize("data", ["text.txt", None])
def test_every_window_starts_with_bos(data, monkeypatch):
    monkeypatch.setattr("pympo.hf.generation._PASSAGE", 6)
    monkeypatch.setattr("pympo.tasks.streams.TOKENS_PER_STEP", 32)
    make()
    task = open_task("model")
    data = data and task.read_data(data)
    healing = next(task.healing_batches(data, 2, Workers())(0))
    windows = torch.cat(
        [*task.calibration_batches(data, 64), *healing, *task.held_out_batches(data)]
    )
    assert windows.shape[1] == 16
    assert (windows[:, 0] == 1).all()
    task.held_out_score(task.network, data)
    first = set()
    table = task.network.get_input_embeddings()
    table.register_forward_pre_hook(lambda _, args: first.update(args[0][:, 0].tolist()))
    task.held_out_score(task.network, data)
    assert first == {1}


@pytest.mark.parametrize("template", ["$A", "$A </s>"])
def test_no_bos_is_added_where_the_tokenizer_adds_none(template):
    make(template)
    assert pympo.evaluate("model", "text.txt", "all").tokens == 999


def test_only_what_is_used_of_a_long_text_is_tokenised(monkeypatch):
    monkeypatch.setattr("pympo.tasks.causal._PIECE", 1_000)
    make()
    Path("text.txt").write_text("".join(f"{word} " * 25_000 for word in "abcd"))
    task = open_task("model")
    data, seen, tokenised = task.read_data("text.txt"), [], task._tokenised
    monkeypatch.setattr(task, "_tokenised", lambda text: seen.append(len(text)) or tokenised(text))
    windows = torch.cat(task.calibration_batches(data, 64))
    assert windows.tolist() == [[1] + [WORDS.index(word)] * 15 for word in "aabc"]
    assert task.score(data, "val", 100).tokens == 100
    assert sum(seen) < data.length / 100


@pytest.mark.parametrize("temperature", [0, 1])
def test_generate_refuses_weights_that_are_not_finite(cli, temperature):
    model = make()
    model.model.norm.weight.data[0] = torch.nan
    model.save_pretrained("model")
    flags = ["--prompt", "a", "--tokens", 3, "--temperature", temperature]
    assert "finite" in cli.error("generate", "model", *flags)


def test_generate_keeps_the_space_after_the_prompt(cli):
    model, ids = make(), [WORDS.index(word) for word in ("<s>", "a", "b")]
    for _ in range(3):
        ids.append(int(model(torch.tensor([ids])).logits[0, -1].argmax()))
    text = cli("generate", "model", "--prompt", "a b", "--tokens", 3, "--temperature", 0).stdout
    assert text.rstrip("\n") == " ".join(WORDS[k] for k in ids[1:])


def test_chat_goes_through_the_template_and_prints_only_the_answer(cli):
    template = "<s> user {{ messages[0].content }}{% if add_generation_prompt %} reply{% endif %}"
    model = make(chat=template)
    ids = [WORDS.index(word) for word in ("<s>", "user", "a", "b", "reply")]
    for _ in range(6):
        ids.append(int(model(torch.tensor([ids])).logits[0, -1].argmax()))
    flags = ["--chat", "--prompt", "a b", "--tokens", 6, "--temperature", 0]
    assert cli("generate", "model", *flags).stdout.split() == [WORDS[k] for k in ids[5:]]
    make(chat="{{ raise_exception('Only tools') }}")
    assert "Only tools" in cli.error("generate", "model", *flags)
    make()
    assert "no chat template" in cli.error("generate", "model", *flags)
    assert "no chat template" in cli.error("generate", "shakespeare-tiny", *flags)


CHAT = "<s> {% for m in messages %}{{ 'user' if m.role == 'user' else 'reply' }} "
CHAT += "{{ m.content }} </s>\n{% endfor %}"
TURNS = [{"role": "user", "content": "a"}, {"role": "assistant", "content": "b"}]
RENDERED = "<s> user a </s> reply b </s>"


def read_records(records, **settings):
    make(**{"eos": 2} | settings)
    Path("rows.jsonl").write_text("\n".join(map(json.dumps, records)))
    task = open_task("model")
    return task, task.read_data("rows.jsonl")


def words(ids):
    return " ".join(WORDS[k] for k in ids if k >= 0)


def learnt(task, data, rows, context=None, start=0):
    """The rows of a step, and its batch."""
    plan = task.finetuning_plan(data, rows, context, 0, Workers())
    (batch,) = next(plan.batches(start))
    return [words([x[0], *y]) for x, y in zip(*batch, strict=True)], batch, plan.objective


@pytest.mark.parametrize(
    ("record", "settings", "expected"),
    [
        ({"text": "a b"}, {}, "<s> a b </s>"),
        ({"text": "<s> <s> a b </s>\n"}, {"template": "<s> $A </s>"}, "<s> a b </s>"),
        ({"text": "a b"}, {"template": "$A"}, "a b </s>"),
        ({"prompt": "a", "completion": "b"}, {}, "<s> a b </s>"),
        ({"prompt": "a", "completion": "b"}, {"chat": CHAT}, RENDERED),
        ({"prompt": TURNS[:1], "completion": TURNS[1:]}, {"chat": CHAT}, RENDERED),
        ({"prompt": "a", "messages": TURNS}, {"chat": CHAT.removeprefix("<s>")}, RENDERED),
        (
            {"conversations": [{"from": "Human ", "value": "a"}, {"from": "gpt", "value": "b"}]},
            {"chat": CHAT},
            RENDERED,
        ),
    ],
)
def test_a_record_runs_from_one_bos_to_the_end_token(record, settings, expected):
    task, data = read_records([record] * 20, **settings)
    assert learnt(task, data, 2)[0] == [expected] * 2
    windows = [words(row) for row in torch.cat(task.calibration_batches(data, 48))]
    assert windows[0].startswith(f"{expected} {expected}")
    assert not any("<s> <s>" in window for window in windows)


def test_records_are_learnt_and_scored_apart_and_padding_counts_for_nothing():
    texts = [" ".join(WORDS[5 + k % 8] * (1 + k // 8)) for k in range(40)]
    task, data = read_records([{"text": text} for text in texts])
    rows, batch, objective = learnt(task, data, 36)
    held_out = [words(ids) for ids in task._records(data, "val")]
    assert sorted(rows + held_out) == sorted(f"<s> {text} </s>" for text in texts)
    ids = [torch.tensor([[WORDS.index(word) for word in row.split()]]) for row in rows]
    count = sum(row.numel() - 1 for row in ids)
    with torch.no_grad():
        loss = sum(float(task.network(x, labels=x).loss) * (x.numel() - 1) for x in ids) / count
        assert float(objective.loss(task.network, batch).minimised) == pytest.approx(loss, 1e-5)
    score = task.score(data, "train")
    assert (score.loss, score.tokens) == (pytest.approx(loss, 1e-5), count)
    assert objective.weight(batch) == count
    resumed = task.finetuning_plan(data, 5, None, 0, Workers()).batches
    assert torch.equal(next(resumed(9))[0][1], next(islice(resumed(0), 9, None))[0][1])


def test_a_long_record_is_learnt_to_its_end():
    task, data = read_records([{"text": "a b c d e"}] * 2)
    assert sorted(learnt(task, data, 8, context=4)[0]) == ["<s> a b c d", "<s> e </s>"]


def test_a_plain_text_that_holds_bos_gives_no_window_with_two():
    make()
    Path("text.txt").write_text("<s> a " * 200)
    task = open_task("model")
    data = task.read_data("text.txt")
    rows = learnt(task, data, 8)[0] + [words(r) for b in task.batches(data, 64) for r in b]
    assert {row[:5] for row in rows} == {"<s> a"}


@pytest.mark.parametrize(
    ("record", "chat", "message"),
    [
        ({"messages": TURNS}, None, "Line . of .* no chat template"),
        ({"messages": TURNS}, "{{ raise_exception('No') }}", r"fails on line . of .* \(No\)"),
        ({"messages": [{"content": "a"}]}, CHAT, "Line 1 .* a role and a content"),
        ({"messages": [{"role": "bot", "content": "a"}]}, CHAT, "the role 'bot'"),
        ({"messages": json.dumps(TURNS)}, CHAT, "messages in a string"),
        (TURNS, CHAT, "is one message"),
    ],
)
def test_chats_that_cannot_be_learnt(record, chat, message):
    with pytest.raises(pympo.InputError, match=message):
        learnt(*read_records([record] * 3, chat=chat), 2)


def test_info_shows_the_bytes(cli):
    size = sum(tensor.nbytes for tensor in make().state_dict().values())
    assert cli.json("info", "model")["bytes"] == size
    assert f"bytes       {size:,}" in cli("info", "model").stdout
