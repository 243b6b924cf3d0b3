import json
import random
import shutil

import pytest
import torch
from tiny import byte_tokenizer
from tokenizers import Tokenizer, models, normalizers, pre_tokenizers, processors, trainers
from transformers import AutoConfig, PreTrainedTokenizerFast

from anyprec_quant.calibration.windows import builtin_text, text_windows
from anyprec_quant.errors import AnyprecError


def train_tokenizer(kind):
    """The three kinds in use: byte-level BPE, Llama 2's BPE over unsplit text, and Unigram."""
    options = {
        "vocab_size": 700,
        "special_tokens": ["<s>", "</s>", "<unk>"],
        "show_progress": False,
    }
    if kind == "unigram":
        tokenizer = Tokenizer(models.Unigram())
        trainer = trainers.UnigramTrainer(unk_token="<unk>", **options)
        tokenizer.pre_tokenizer = pre_tokenizers.Metaspace()
    else:
        tokenizer = Tokenizer(models.BPE(unk_token="<unk>"))
        trainer = trainers.BpeTrainer(**options)
    if kind == "bytes":
        tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    if kind == "unsplit":
        steps = [normalizers.Prepend("▁"), normalizers.Replace(" ", "▁")]
        tokenizer.normalizer = normalizers.Sequence(steps)
    tokenizer.train_from_iterator([*builtin_text().splitlines(True), "z" * 64], trainer)
    tokenizer.post_processor = processors.TemplateProcessing(
        single="<s> $A </s>" if kind == "unigram" else "<s> $A",
        special_tokens=[("<s>", 0), ("</s>", 1)],
    )
    return PreTrainedTokenizerFast(tokenizer_object=tokenizer, bos_token="<s>")


def save(folder, tokenizer, vocab_size=1000):
    config = AutoConfig.for_model("llama", vocab_size=vocab_size, max_position_embeddings=256)
    config.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder


def windows_of(folder, name, content, **options):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return [window.tolist() for window in text_windows(folder, folder / name, **options)]


@pytest.fixture
def folder(tmp_path):
    return save(tmp_path / "model", byte_tokenizer())


@pytest.mark.parametrize("kind", ["bytes", "unsplit", "unigram"])
def test_a_long_file_gives_the_tokens_of_the_whole(tmp_path, kind):
    tokenizer = train_tokenizer(kind)
    words = random.Random(0).choices(builtin_text().split(" "), k=24_000)
    # One enormous word lies across the first seam.
    content = " ".join(words)[:60_000] + "z" * 9_001 + " ".join(words)
    windows = windows_of(save(tmp_path, tokenizer), "a.txt", content, seq_len=100)
    whole = tokenizer.encode(content)
    expected = [whole[start : start + 100] for start in range(0, len(whole) - 1, 100)]
    assert windows == expected


@pytest.mark.parametrize(
    ("name", "start", "unit"),
    [("a.txt", b"", b"some words " * 100), ("a.json", b"[", b'"' + b"some words " * 100 + b'",')],
    ids=["plain", "json"],
)
def test_a_file_is_read_only_as_far_as_needed(folder, name, start, unit):
    content = start + unit * 150 + b"\xff"
    assert len(windows_of(folder, name, content, seq_len=8, samples=3)) == 3
    with pytest.raises(AnyprecError, match="0xFF"):
        windows_of(folder, name, content, seq_len=256)


def test_samples_of_unequal_length_are_all_used_and_never_padded(folder):
    texts = ["a" * 3, "", "b" * 20, "c" * 8]
    lines = "\n".join(json.dumps({"text": text}) for text in texts)
    windows = windows_of(folder, "a.jsonl", lines, seq_len=8)
    assert list(map(byte_tokenizer().decode, windows)) == ["aaa", "b" * 8, "b" * 8, "bbbb", "c" * 8]


def test_restart_opens_every_window_with_the_start_token(tmp_path):
    tokenizer = train_tokenizer("bytes")
    windows = list(text_windows(save(tmp_path, tokenizer), None, seq_len=64, restart=True))
    assert {int(window[0]) for window in windows} == {tokenizer.bos_token_id}
    body = torch.cat([window[1:] for window in windows]).tolist()
    assert body == tokenizer.encode(builtin_text(), add_special_tokens=False)


def test_chats_go_through_the_template(folder):
    chat = json.dumps({"messages": [{"role": "user", "content": "Hi"}]})
    with pytest.raises(AnyprecError, match="no chat template"):
        windows_of(folder, "a.jsonl", chat)
    template = folder / "chat_template.jinja"
    template.write_text("{% for m in messages %}<s>{{ m.role }}: {{ m.content }}{% endfor %}")
    assert windows_of(folder, "a.jsonl", chat) == [byte_tokenizer().encode("<s>user: Hi")]
    template.write_text("{{ raise_exception('Roles must alternate') }}")
    with pytest.raises(AnyprecError, match="Roles must alternate"):
        windows_of(folder, "a.jsonl", chat)


def test_a_window_longer_than_the_context_is_shortened_with_a_warning(folder):
    with pytest.warns(UserWarning, match="Using 256"):
        windows = windows_of(folder, "a.txt", "a" * 300, seq_len=4096)
    assert list(map(len, windows)) == [256, 44]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [("", {}, "no text"), ("ab", {"seq_len": 1}, "seq_len"), ("ab", {"samples": 0}, "samples")],
)
def test_nothing_to_use_is_refused(folder, content, options, message):
    with pytest.raises(AnyprecError, match=message):
        windows_of(folder, "a.txt", content, **options)


@pytest.mark.parametrize("model_type", ["llama", "gpt2", "gemma", "qwen2"])
def test_a_missing_tokenizer_is_refused(folder, model_type):
    shutil.rmtree(folder)
    AutoConfig.for_model(model_type).save_pretrained(folder)
    with pytest.raises(AnyprecError, match=r"tokenizer.*--calibration none"):
        text_windows(folder, None)


def test_another_models_tokenizer_is_refused(tmp_path):
    with pytest.raises(AnyprecError, match="the model has only 100"):
        list(text_windows(save(tmp_path, byte_tokenizer(), vocab_size=100), None))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_few_dozen_tokens_get_a_warning(folder):
    with pytest.warns(UserWarning, match="only 40 tokens"):
        windows_of(folder, "a.txt", "word " * 8)
    windows_of(folder, "a.txt", "word " * 100)
    windows_of(folder, "a.txt", "word " * 100, seq_len=8, samples=2)


def test_skipped_records_are_counted_when_reading_stops_early(folder):
    windows = text_windows(folder, [None, "", "a", "Some words.", "Never read."])
    next(windows)
    with pytest.warns(UserWarning) as caught:
        windows.close()
    assert [str(warning.message).partition(" (")[0] for warning in caught] == [
        "Skipped 2 records with no text",
        "Skipped 1 record of less than two tokens",
    ]
