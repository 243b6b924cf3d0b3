"""Real llama.cpp, given our keys, tokenizes as transformers does."""

import json
import re

import pytest
from gguf import GGUFValue, GGUFValueType
from llama_cpp_support import llama_cpp_log, needs_llama_cpp, run_llama_cpp
from sentencepiece import SentencePieceProcessor, SentencePieceTrainer
from tiny import byte_tokenizer
from tokenizers import AddedToken, normalizers, pre_tokenizers, processors
from trained_tokenizers import (
    AWKWARD,
    BYTE_LEVEL,
    COMBINING,
    GEMMA4_TOKENS,
    MARK_SPACES,
    UNSEEN,
    byte_level,
    convert,
    convert_saved,
    gemma4,
    sentencepiece,
)

from anyprec_quant.formats.gguf.tokenizer import model_name
from anyprec_quant.formats.gguf.tokenizer.byte_level import PRE_TOKENIZERS
from anyprec_quant.formats.gguf.writing import create_gguf

pytestmark = needs_llama_cpp

ADDED = "<s>user\n<think> a b</think></s> <tool_call>x<think><think>\n"
TEXT = AWKWARD + ADDED + UNSEEN
THINKING = ["<think>", "</think>", "<tool_call>"]
# What docs/gguf-tokenizers.md lists.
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
    assert metadata["tokenizer.ggml.pre"].value == known.name
    assert llama_cpp_ids(tmp_path, metadata, text) == tokenizer.encode(text)


def test_the_text_tells_all_pre_tokenizers_apart():
    tokenizers = [byte_level(name, unmerged=["ĠZebra"]) for name in BYTE_LEVEL]
    encodings = {tuple(tokenizer.encode(TEXT + COMBINING).ids) for tokenizer in tokenizers}
    assert len(encodings) == len(PRE_TOKENIZERS)


@pytest.mark.parametrize("name", ["tekken", "gpt-4o"])
def test_combining_marks_differ_as_the_docs_say(tmp_path, name):
    tokenizer, metadata = convert(tmp_path, byte_level(name))
    assert llama_cpp_ids(tmp_path, metadata, COMBINING) != tokenizer.encode(COMBINING)


def test_only_decomposed_accents_differ_under_nfc(tmp_path):
    backend = byte_level("qwen2")
    backend.normalizer = normalizers.NFC()
    tokenizer, metadata = convert(tmp_path, backend)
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
def test_metaspace_differs_only_as_the_docs_say(tmp_path, scheme, text):
    metaspace = pre_tokenizers.Metaspace(prepend_scheme=scheme, split=False)
    tokenizer, metadata = convert(tmp_path, sentencepiece(None, metaspace))
    assert llama_cpp_ids(tmp_path, metadata, text) == tokenizer.encode(text)
    is_same = llama_cpp_ids(tmp_path, metadata, " two") == tokenizer.encode(" two")
    assert is_same == (scheme == "never")


def test_a_chat_gets_no_space_after_its_special_tokens(tmp_path):
    metaspace = pre_tokenizers.Metaspace(prepend_scheme="first", split=False)
    turns = "{% for m in messages %}<s>[INST] {{ m['content'] }}</s>{% endfor %}"
    tokenizer, metadata = convert(tmp_path, sentencepiece(None, metaspace), chat_template=turns)
    chat = [{"role": "user", "content": "Hello"}] * 2
    text = tokenizer.apply_chat_template(chat, tokenize=False)
    assert llama_cpp_ids(tmp_path, metadata, text) == tokenizer.encode(text)


@pytest.mark.parametrize("form", ["<other> $A", "<other> $A <other>"])
def test_the_token_that_is_added_need_not_be_the_start_or_end_token(tmp_path, form):
    backend = byte_level()
    backend.add_special_tokens(["<other>"])
    other = backend.token_to_id("<other>")
    backend.post_processor = processors.TemplateProcessing(form, None, [("<other>", other)])
    tokenizer, metadata = convert(tmp_path, backend)
    assert other in tokenizer.encode(TEXT)
    assert llama_cpp_ids(tmp_path, metadata, TEXT) == tokenizer.encode(TEXT)


def end_tokens(folder, metadata):
    run_tokenize(folder, metadata, "Hello")
    log = llama_cpp_log("llama-tokenize", "--model", folder / "tokens.gguf", "--prompt", "Hello")
    return set(re.findall(r"EOG token *= \d+ '(.*)'", log))


def test_gemma4(tmp_path):
    tokens = {"bos_token": "<bos>", "eos_token": "<eos>", "unk_token": "<unk>"}
    tokenizer, metadata = convert(tmp_path, gemma4(), config={"model_type": "gemma4"}, **tokens)
    assert metadata["tokenizer.ggml.model"].value == "gemma4"
    text = AWKWARD + COMBINING + UNSEEN + " ".join(GEMMA4_TOKENS) + "\n" * 9
    assert llama_cpp_ids(tmp_path, metadata, text) == tokenizer.encode(text)


def test_mistral_small_gets_the_regex_that_it_was_trained_with(tmp_path):
    published, trained = byte_level("llama-bpe"), byte_level("tekken")
    published.add_special_tokens(["<SPECIAL_999>"])
    tokenizer, metadata = convert(tmp_path, published)
    assert llama_cpp_ids(tmp_path, metadata, AWKWARD) == trained.encode(AWKWARD).ids
    assert tokenizer.encode(AWKWARD) != trained.encode(AWKWARD).ids


def test_every_end_token_stops_llama_cpp(tmp_path):
    backend = byte_level()
    ends = [f"<end{number}>" for number in range(6)]
    backend.add_special_tokens(ends)
    ids = list(map(backend.token_to_id, ends))
    _, metadata = convert(tmp_path, backend, eos_token=ends[0], generation={"eos_token_id": ids})
    assert end_tokens(tmp_path, metadata) == set(ends)


@pytest.mark.parametrize("ending", ["<|return|>", "<|end|>"])
def test_harmony_stops_at_an_answer_or_a_call_but_not_after_the_thoughts(tmp_path, ending):
    backend = byte_level("gpt-4o")
    backend.add_special_tokens(["<|return|>", "<|end|>", "<|call|>"])
    template = "{% for m in messages %}{{ m.content }}" + ending + "{% endfor %}"
    tokenizer, metadata = convert(tmp_path, backend, eos_token="<|return|>", chat_template=template)
    for_ollama = tokenizer.convert_ids_to_tokens(metadata["tokenizer.ggml.eos_token_ids"].value)
    assert end_tokens(tmp_path, metadata) == set(for_ollama) == {"<|return|>", "<|call|>"}


def test_a_folder_with_only_tokenizer_model(tmp_path):
    SentencePieceTrainer.train(
        sentence_iterator=iter(AWKWARD.splitlines()),
        model_prefix=tmp_path / "tokenizer",
        model_type="bpe",
        vocab_size=450,
        byte_fallback=True,
        normalization_rule_name="identity",
        remove_extra_whitespaces=False,
        num_threads=1,
        minloglevel=2,
    )
    settings = {"tokenizer_class": "LlamaTokenizer", "add_bos_token": True}
    (tmp_path / "tokenizer_config.json").write_text(json.dumps(settings))
    _, metadata = convert_saved(tmp_path)
    original = SentencePieceProcessor(str(tmp_path / "tokenizer.model"))
    text = AWKWARD + UNSEEN
    assert llama_cpp_ids(tmp_path, metadata, text) == original.encode(text, add_bos=True)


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
