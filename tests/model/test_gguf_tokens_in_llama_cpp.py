"""Real llama.cpp, given our keys, tokenizes as transformers does."""

import json

import pytest
from gguf import GGUFValue, GGUFValueType
from llama_cpp_support import needs_llama_cpp, run_llama_cpp
from tiny import byte_tokenizer
from tokenizers import AddedToken, normalizers, pre_tokenizers
from trained_tokenizers import (
    AWKWARD,
    BYTE_LEVEL,
    COMBINING,
    MARK_SPACES,
    UNSEEN,
    byte_level,
    convert,
    convert_saved,
    sentencepiece,
)

from anyprec_quant.checkpoints.gguf.writing import create_gguf
from anyprec_quant.model.gguf_tokenizer import model_name
from anyprec_quant.model.gguf_tokenizer.pre_tokenizers import PRE_TOKENIZERS

pytestmark = needs_llama_cpp

ADDED = "<s>user\n<think> a b</think></s> <tool_call>x<think><think>\n"
TEXT = AWKWARD + ADDED + UNSEEN
THINKING = ["<think>", "</think>", "<tool_call>"]
# What the notices warn of.
DIFFERING = {
    "tekken": COMBINING,
    "gpt-4o": COMBINING,
    "deepseek-v3": "~",
    "deepseek-coder": "\u3000",
}


def run_tokenize(folder, metadata, text, *flags):
    create_gguf(folder / "tokens.gguf", "llama", metadata, {})
    (folder / "text").write_bytes(text.encode())
    files = "--model", folder / "tokens.gguf", "--file", folder / "text"
    return run_llama_cpp("llama-tokenize", *files, "--no-escape", *flags)


def llama_cpp_ids(folder, metadata, text):
    return json.loads(run_tokenize(folder, metadata, text, "--ids"))


def add_thinking(backend):
    backend.add_tokens([AddedToken(text, normalized=False) for text in THINKING])
    return backend


@pytest.mark.parametrize("known", PRE_TOKENIZERS, ids=lambda known: known.name)
def test_each_pre_tokenizer(tmp_path, known):
    backend = add_thinking(byte_level(known.name, unmerged=["ĠZebra"]))
    tokenizer, metadata = convert(tmp_path, backend, extra_rows=5)
    text = (TEXT + COMBINING).replace(DIFFERING.get(known.name, ""), "")
    assert bool(known.differs_at) == (known.name in DIFFERING)
    assert metadata["tokenizer.ggml.pre"].value == known.name
    assert llama_cpp_ids(tmp_path, metadata, text) == tokenizer.encode(text)


def test_the_text_tells_all_pre_tokenizers_apart():
    tokenizers = [byte_level(name, unmerged=["ĠZebra"]) for name in BYTE_LEVEL]
    encodings = {tuple(tokenizer.encode(TEXT + COMBINING).ids) for tokenizer in tokenizers}
    assert len(encodings) == len(PRE_TOKENIZERS)


@pytest.mark.parametrize("name", ["tekken", "gpt-4o"])
def test_combining_marks_differ_as_the_notice_says(tmp_path, capsys, name):
    tokenizer, metadata = convert(tmp_path, byte_level(name))
    assert "combining marks" in capsys.readouterr().err
    assert llama_cpp_ids(tmp_path, metadata, COMBINING) != tokenizer.encode(COMBINING)


def test_only_decomposed_accents_differ_under_nfc(tmp_path, capsys):
    backend = byte_level("qwen2")
    backend.normalizer = normalizers.NFC()
    tokenizer, metadata = convert(tmp_path, backend)
    assert "NFC" in capsys.readouterr().err
    assert llama_cpp_ids(tmp_path, metadata, TEXT) == tokenizer.encode(TEXT)
    assert llama_cpp_ids(tmp_path, metadata, "cafe\u0301") != tokenizer.encode("cafe\u0301")


def test_a_tokenizer_without_merges(tmp_path):
    byte_tokenizer().save_pretrained(tmp_path)
    tokenizer, metadata = convert_saved(tmp_path)
    text = TEXT + " no merges nomerges"
    assert llama_cpp_ids(tmp_path, metadata, text) == tokenizer.encode(text)


@pytest.mark.parametrize("make", [byte_level, sentencepiece])
@pytest.mark.parametrize(("start", "end"), [(True, False), (False, False), (True, True)])
def test_the_start_and_end_tokens_that_are_added(tmp_path, make, start, end):
    backend = add_thinking(make())
    tokenizer, metadata = convert(tmp_path, backend, add_bos_token=start, add_eos_token=end)
    text = " " + TEXT + COMBINING
    expected = tokenizer.encode(text)
    assert (expected[0] == tokenizer.bos_token_id) == start
    assert llama_cpp_ids(tmp_path, metadata, text) == expected


@pytest.mark.parametrize(
    ("scheme", "text"),
    [("never", TEXT), ("always", AWKWARD + "<s>user"), ("first", AWKWARD + UNSEEN)],
    ids=["never", "always", "first"],
)
def test_metaspace_differs_only_as_the_notice_says(tmp_path, capsys, scheme, text):
    metaspace = pre_tokenizers.Metaspace(prepend_scheme=scheme, split=False)
    tokenizer, metadata = convert(tmp_path, sentencepiece(None, metaspace))
    noticed = "puts a space before" in capsys.readouterr().err
    assert llama_cpp_ids(tmp_path, metadata, text) == tokenizer.encode(text)
    assert (llama_cpp_ids(tmp_path, metadata, " two") != tokenizer.encode(" two")) == noticed


def test_runs_of_spaces_whose_merges_are_scattered(tmp_path):
    tokenizer, metadata = convert(tmp_path, sentencepiece(MARK_SPACES))
    text = "".join(" " * count + "\x7f" for count in range(1, 24))
    assert llama_cpp_ids(tmp_path, metadata, text) == tokenizer.encode(text)


@pytest.mark.parametrize("normalized", [False, True])
def test_gemmas_added_whitespace(tmp_path, capsys, normalized):
    backend = sentencepiece(
        MARK_SPACES, pre_tokenizers.Split(" ", "merged_with_previous"), lacks=[9]
    )
    runs = ["\n", "\n\n", "\t\t", "▁▁", "▁▁▁"]
    backend.add_tokens([AddedToken(run, normalized=normalized) for run in runs])
    tokenizer, metadata = convert(tmp_path, backend, unk_token="<unk>")
    assert "llama.cpp" not in capsys.readouterr().err
    assert llama_cpp_ids(tmp_path, metadata, TEXT) == tokenizer.encode(TEXT)
    run = tokenizer.convert_tokens_to_ids("▁▁")
    assert f"{run} -> '  '" in run_tokenize(tmp_path, metadata, "\x7f  \x7f").decode()


@pytest.mark.parametrize("name", ["Phi-3-mini", "my-fine-tune"])
@pytest.mark.parametrize("strips", [False, True])
def test_phi3s_tokens_take_the_newline_whatever_the_models_name(tmp_path, name, strips):
    backend = sentencepiece()
    markers = [AddedToken(text, rstrip=strips) for text in ("</s>", "<|user|>", "<|end|>")]
    backend.add_special_tokens([*markers, "<|endoftext|>"])
    tokenizer, metadata = convert(tmp_path, backend, eos_token="<|endoftext|>")
    metadata["general.name"] = GGUFValue(model_name(name, metadata), GGUFValueType.STRING)
    text = "<s> <|user|>\nHello<|end|>\n<|endoftext|>\n two"
    assert llama_cpp_ids(tmp_path, metadata, text) == tokenizer.encode(text)
