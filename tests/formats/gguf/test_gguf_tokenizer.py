"""The tokenizer's keys, notices and refusals. None of this needs llama.cpp."""

import json

import pytest
from gguf import TokenType
from tokenizers import AddedToken, Tokenizer, models, normalizers, pre_tokenizers, processors
from trained_tokenizers import (
    BYTE_LEVEL,
    LLAMA3,
    MARK_SPACES,
    PREFIX_AND_MARK_SPACES,
    QWEN2,
    byte_level,
    convert,
    convert_saved,
    gemma4,
    sentencepiece,
    split,
    to_bytes,
)
from transformers import GemmaTokenizer, GPT2Tokenizer, LlamaTokenizer, Qwen2Tokenizer

from anyprec_quant.errors import AnyprecError
from anyprec_quant.formats.gguf.tokenizer import tokenizer_metadata
from anyprec_quant.source.source import Source


def template(ending):
    return "{% for m in messages %}{{ m['role'] }}: {{ m['content'] }}" + ending + "{% endfor %}"


def value(metadata, key):
    entry = metadata.get(f"tokenizer.ggml.{key}")
    return entry and entry.value


def token(metadata, key):
    index = value(metadata, f"{key}_token_id")
    return None if index is None else value(metadata, "tokens")[index]


def types(metadata):
    return dict(zip(value(metadata, "tokens"), value(metadata, "token_type"), strict=True))


def changed(backend, **parts):
    for name, part in parts.items():
        setattr(backend, name, part)
    return backend


def with_special(*texts):
    backend = byte_level()
    backend.add_special_tokens(list(texts))
    return backend, [backend.token_to_id(text) for text in texts]


@pytest.mark.parametrize("name", BYTE_LEVEL)
def test_the_pre_tokenizer_is_chosen_by_what_it_does(tmp_path, name):
    _, metadata = convert(tmp_path, byte_level(name))
    assert value(metadata, "pre") == name


@pytest.mark.parametrize(
    ("kind", "make", "pre", "space_prefix"),
    [
        (GPT2Tokenizer, byte_level, "gpt-2", None),
        (Qwen2Tokenizer, byte_level, "qwen2", None),
        (LlamaTokenizer, sentencepiece, "default", True),
        (GemmaTokenizer, sentencepiece, "default", False),
    ],
)
def test_transformers_own_classes(tmp_path, capsys, kind, make, pre, space_prefix):
    model = json.loads(make().to_str())["model"]
    kind(vocab=model["vocab"], merges=list(map(tuple, model["merges"]))).save_pretrained(tmp_path)
    _, metadata = convert_saved(tmp_path)
    assert value(metadata, "pre") == pre
    assert value(metadata, "add_space_prefix") == space_prefix
    assert not capsys.readouterr().err


@pytest.mark.parametrize("kind", ["GPT2Tokenizer", "TokenizersBackend"])
def test_tokenizer_json_wins_in_silence_over_a_class_that_overrules_it(tmp_path, capsys, kind):
    byte_level("smollm").save(str(tmp_path / "tokenizer.json"))
    settings = {"tokenizer_class": kind, "eos_token": "</s>"}
    (tmp_path / "tokenizer_config.json").write_text(json.dumps(settings))
    _, metadata = convert_saved(tmp_path)
    assert value(metadata, "pre") == "smollm"
    assert not capsys.readouterr().err


def test_llama_2_keeps_the_space_after_a_special_token_that_it_was_trained_with(tmp_path):
    sentencepiece().save(str(tmp_path / "tokenizer.json"))
    settings = {"tokenizer_class": "LlamaTokenizer", "chat_template": "<s>" + template("</s>")}
    (tmp_path / "tokenizer_config.json").write_text(json.dumps(settings))
    tokenizer, metadata = convert_saved(tmp_path)
    assert tokenizer.backend_tokenizer.pre_tokenizer.prepend_scheme == "first"
    assert value(metadata, "add_space_prefix") is True


def test_token_types(tmp_path):
    backend = sentencepiece()
    backend.add_special_tokens(["<|user|>", "<think>"])
    backend.add_tokens(["<tool_call>", "<|begin_of_thought|>", "<|fim_pad|>", "<stop>"])
    ends = {"eos_token_id": backend.token_to_id("<stop>")}
    _, metadata = convert(tmp_path, backend, generation=ends, unk_token="<unk>")
    expected = {
        "<unk>": TokenType.UNKNOWN,
        "<0x0A>": TokenType.BYTE,
        "▁": TokenType.NORMAL,
        "<|user|>": TokenType.CONTROL,
        "<|fim_pad|>": TokenType.CONTROL,
        "<stop>": TokenType.CONTROL,
        "<think>": TokenType.USER_DEFINED,
        "<tool_call>": TokenType.USER_DEFINED,
        "<|begin_of_thought|>": TokenType.USER_DEFINED,
    }
    assert {text: types(metadata)[text] for text in expected} == expected


def test_llama_cpps_parser_sees_gemma4s_thoughts_and_calls(tmp_path):
    _, metadata = convert(tmp_path, gemma4(), config={"model_type": "gemma4"})
    seen = {text for text, kind in types(metadata).items() if kind == TokenType.USER_DEFINED}
    assert seen >= {"<|channel>", "<channel|>", "<|tool_call>", "<tool_call|>", '<|"|>'}
    assert seen.isdisjoint({"<|turn>", "<turn|>", "<bos>"})


@pytest.mark.parametrize(
    ("cause", "normalizer"), [("space before", PREFIX_AND_MARK_SPACES), ("newlines", MARK_SPACES)]
)
def test_gemma4_takes_no_other_kind_of_sentencepiece(tmp_path, cause, normalizer):
    with pytest.raises(AnyprecError, match=cause):
        convert(tmp_path, sentencepiece(normalizer), config={"model_type": "gemma4"})


def test_gaps_and_spare_rows_are_unused(tmp_path):
    document = json.loads(sentencepiece().to_str())
    gap = len(document["model"]["vocab"])
    document["model"]["vocab"]["far"] = gap + 1
    _, metadata = convert(tmp_path, Tokenizer.from_str(json.dumps(document)), extra_rows=1)
    assert value(metadata, "tokens")[gap:] == [f"[PAD{gap}]", "far", f"[PAD{gap + 2}]"]
    assert value(metadata, "token_type")[gap:] == [5, 1, 5]
    assert len(value(metadata, "scores")) == gap + 3


def test_an_added_token_past_the_embeddings_is_left_out(tmp_path):
    backend, _ = with_special("<s>", "</s>", "<image>")
    _, metadata = convert(tmp_path, backend, extra_rows=-1, pad_token="<image>")
    assert value(metadata, "tokens")[-1] == "</s>"
    assert token(metadata, "padding") is None


def test_every_files_end_tokens(tmp_path, capsys):
    backend, ids = with_special("</s>", "<turn>", "<|endoftext|>", "<old>")
    _, metadata = convert(
        tmp_path,
        backend,
        chat_template=template(" <turn>\n"),
        generation={"eos_token_id": [ids[2], 10**6]},
        config={"eos_token_id": [ids[3], 2]},  # The 2 is stale: it is now "#".
    )
    assert [token(metadata, key) for key in ("eos", "eot", "eom")] == ["</s>", "<turn>", "<old>"]
    assert value(metadata, "eos_token_ids") == ids
    assert "llama.cpp" not in capsys.readouterr().err


@pytest.mark.parametrize(("other", "first_left"), [("<tool>", "<5>"), ("<|fim_prefix|>", "<3>")])
def test_an_end_token_that_llama_cpp_cannot_be_told_is_named(tmp_path, capsys, other, first_left):
    backend, ids = with_special(other, *(f"<{number}>" for number in range(6)), "<|im_end|>")
    ends = {"eos_token_id": ids[1:]}
    _, metadata = convert(tmp_path, backend, config=ends, chat_template=template("<|im_end|>"))
    assert [token(metadata, key) for key in ("eot", "eom")] == ["<0>", "<1>"]
    assert f"may not stop at '{first_left}'" in capsys.readouterr().err


def test_an_ordinary_end_token_stays_ordinary(tmp_path):
    _, metadata = convert(tmp_path, byte_level(), generation={"eos_token_id": 2})
    assert token(metadata, "eot") == "#"
    assert types(metadata)["#"] == TokenType.NORMAL


@pytest.mark.parametrize(("config", "start"), [(True, "<start>"), (False, "</s>")])
def test_a_tokenizer_without_a_start_token(tmp_path, config, start):
    backend, ids = with_special("<start>")
    settings = {"bos_token_id": ids[0] if config else None}
    _, metadata = convert(tmp_path, backend, config=settings, bos_token=None)
    assert token(metadata, "bos") == start
    assert value(metadata, "add_bos_token") is False


def test_named_templates(tmp_path):
    backend, _ = with_special("<turn>", "<call>")
    templates = {"default": template("<turn>"), "tool_use": template("<call>")}
    _, metadata = convert(tmp_path, backend, chat_template=templates)
    assert metadata["tokenizer.chat_template"].value == templates["default"]
    assert metadata["tokenizer.chat_template.tool_use"].value == templates["tool_use"]
    assert metadata["tokenizer.chat_templates"].value == ["tool_use"]
    assert [token(metadata, key) for key in ("eot", "eom")] == ["<turn>", "<call>"]


def test_a_processors_template_is_stored_as_it_was_written(tmp_path):
    parts = "{% for m in messages %}{{ m['content'][0]['text'] }}<turn>{% endfor %}"
    (tmp_path / "chat_template.json").write_text(json.dumps({"chat_template": parts}))
    _, metadata = convert(tmp_path, with_special("<turn>")[0])
    assert metadata["tokenizer.chat_template"].value == parts
    assert token(metadata, "eot") == "<turn>"


@pytest.mark.parametrize(
    ("settings", "notice"),
    [
        ({"chat_template": template("\n### End")}, "ends a turn with '### End'"),
        ({"chat_template": "{{ raise_exception('no') }}"}, "fails on a plain chat"),
        ({"chat_template": {"rag": template("</s>")}}, "('rag') is the default"),
        ({"pad_token": AddedToken("<pad>", lstrip=True)}, "beside '<pad>'"),
        ({"pad_token": AddedToken("<pad>", rstrip=True)}, "beside '<pad>'"),
    ],
)
def test_notices(tmp_path, capsys, settings, notice):
    convert(tmp_path, byte_level(), **settings)
    assert notice in capsys.readouterr().err


def test_ignore_merges_counts_only_where_it_changes_a_word(tmp_path, capsys):
    convert(tmp_path, byte_level("qwen2", ["noĠword"], ignore_merges=True))
    assert "llama.cpp" not in capsys.readouterr().err
    convert(tmp_path, byte_level("qwen2", ["ĠZebra"], ignore_merges=True))
    assert "tokenize ' Zebra' differently" in capsys.readouterr().err


def test_a_token_that_only_llama_cpp_would_merge_is_named(tmp_path, capsys):
    convert(tmp_path, sentencepiece(unmerged=["xH", "xxxH"]))
    assert "tokenize 'xH' differently" in capsys.readouterr().err


def with_model_option(backend, **options):
    changed(backend.model, **options)
    return backend


def two_start_tokens():
    backend, ids = with_special("<s>", "<task>")
    pairs = list(zip(["<s>", "<task>"], ids, strict=True))
    return changed(
        backend, post_processor=processors.TemplateProcessing("<s> <task> $A", None, pairs)
    )


def splitting(*steps):
    return changed(byte_level(), pre_tokenizer=to_bytes(*steps))


def unigram():
    pieces = [(letter, -1.0) for letter in "?abcdefghijklmnopqrstuvwxyz2 "]
    return Tokenizer(models.Unigram(pieces, 0))


REFUSALS = [
    ("is Unigram", unigram),
    ("no pre-tokenizer", lambda: splitting(split(LLAMA3.replace("1,3", "1,2")))),
    ("no pre-tokenizer", lambda: splitting(split(QWEN2, "contiguous"))),
    ("no pre-tokenizer", lambda: splitting(split(QWEN2), pre_tokenizers.Punctuation())),
    ("no pre-tokenizer", splitting),
    ("add_prefix_space", lambda: changed(byte_level(), pre_tokenizer=pre_tokenizers.ByteLevel())),
    ("Lowercase", lambda: changed(byte_level(), normalizer=normalizers.Lowercase())),
    ("opposite ignore_merges", lambda: byte_level("qwen2", ["Z" + c for c in "abcdefghijk"], True)),
    ("end_of_word_suffix", lambda: with_model_option(byte_level(), end_of_word_suffix="e")),
    ("around a text", two_start_tokens),
    ("NFKC", lambda: sentencepiece(normalizers.NFKC())),
    ("Digits", lambda: sentencepiece(pre_tokenizer=pre_tokenizers.Digits())),
    ("splits at spaces", lambda: sentencepiece(None, pre_tokenizers.Metaspace(split=True))),
    ("lacks '<0xF0>'", lambda: sentencepiece(lacks=[0xF0])),
    ("no byte fallback", lambda: with_model_option(sentencepiece(), byte_fallback=False)),
    ("has ignore_merges", lambda: with_model_option(sentencepiece(), ignore_merges=True)),
    ("two of its tokens as 'x'", lambda: sentencepiece(unmerged=["x\0y"])),
]


@pytest.mark.parametrize(("cause", "make"), REFUSALS, ids=[cause for cause, _ in REFUSALS])
def test_what_gguf_cannot_say_is_refused(tmp_path, cause, make):
    with pytest.raises(AnyprecError, match=f"^GGUF cannot .*{cause}.*Quantize to a folder"):
        convert(tmp_path, make())


def test_another_models_tokenizer_is_refused(tmp_path):
    with pytest.raises(AnyprecError, match="the model has only"):
        convert(tmp_path, sentencepiece(), extra_rows=-1)


def test_a_model_without_an_end_token_is_refused(tmp_path):
    with pytest.raises(AnyprecError, match="Set eos_token_id"):
        convert(tmp_path, byte_level(), eos_token=None)


def test_a_missing_tokenizer_is_not_cured_by_skipping_calibration(tmp_path):
    config = {"model_type": "llama"}
    (tmp_path / "config.json").write_text(json.dumps(config))
    with pytest.raises(AnyprecError, match=r"tokenizer files there\.$"):
        tokenizer_metadata(Source(tmp_path, config, {}), 258, False)
