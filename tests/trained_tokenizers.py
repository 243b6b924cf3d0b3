"""Small tokenizers of each kind, trained on the awkward text that they are then tested with."""

import json
from functools import cache

from tokenizers import Regex, Tokenizer, models, normalizers, pre_tokenizers, processors, trainers
from transformers import AutoTokenizer, PreTrainedTokenizerFast

from anyprec_quant.formats.gguf.tokenizer import tokenizer_metadata
from anyprec_quant.source.source import Source

AWKWARD = (
    "Hello, world! It's 3.14159, I'LL say; we've 1234567 won't-dos and don'Ts.\n"
    "  two  spaces,   three,\ttab\t\ttabs \t mixed       seven \n\n\n lines\r\nCRLF \r\n\r\n"
    "def f(x):\n    return x**2  # camelCaseHTTPServer a/b.\n//c ...\n\n(paren) $9+=~`|^\n"
    "naïve café Привет мир 你好，世界 こんにちは 한국어 ½ ٣٤٥ x²\n"  # noqa: RUF001
    "\U0001f999\U0001f680 \U0001f468\u200d\U0001f469 no\u00a0break wide\u3000space end  "
)
COMBINING = " नमस्ते दुनिया สวัสดี"
UNSEEN = " Zebra ǂ \U0001f9ea \x7f quiz"

# As the models' own tokenizer.json files spell them.
LLAMA3 = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"  # noqa: E501
QWEN2 = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"  # noqa: E501
QWEN35 = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?[\p{L}\p{M}]+|\p{N}| ?[^\s\p{L}\p{M}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"  # noqa: E501
SEED_CODER = "(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\\p{L}\\p{N}]?\\p{L}+|\\p{N}{1}| ?[^\\s\\p{L}\\p{N}\r\n]+|\\s*[\r\n]+|\\s+(?!\\S)|\\s+"  # noqa: E501
TEKKEN = r"[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]*[\p{Ll}\p{Lm}\p{Lo}\p{M}]+|[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]+[\p{Ll}\p{Lm}\p{Lo}\p{M}]*|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+"  # noqa: E501
GPT4O = r"[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]*[\p{Ll}\p{Lm}\p{Lo}\p{M}]+(?i:'s|'t|'re|'ve|'m|'ll|'d)?|[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]+[\p{Ll}\p{Lm}\p{Lo}\p{M}]*(?i:'s|'t|'re|'ve|'m|'ll|'d)?|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+"  # noqa: E501
DEEPSEEK_V3 = "[!\"#$%&'()*+,\\-./:;<=>?@\\[\\\\\\]^_`{|}~][A-Za-z]+|[^\r\n\\p{L}\\p{P}\\p{S}]?[\\p{L}\\p{M}]+| ?[\\p{P}\\p{S}]+[\r\n]*|\\s*[\r\n]+|\\s+(?!\\S)|\\s+"  # noqa: E501
HAN_AND_KANA = "[一-龥぀-ゟ゠-ヿ]+"  # noqa: RUF001


def split(pattern, behavior="isolated", invert=False):
    return pre_tokenizers.Split(Regex(pattern), behavior, invert)


def to_bytes(*steps, use_regex=False):
    last = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=use_regex)
    return pre_tokenizers.Sequence([*steps, last])


DIGITS = pre_tokenizers.Digits(individual_digits=True)
# llama.cpp's name, the pre-tokenizer, and ignore_merges.
BYTE_LEVEL = {
    "gpt-2": (pre_tokenizers.ByteLevel(add_prefix_space=False), False),
    "smollm": (to_bytes(DIGITS, use_regex=True), False),
    "llama-bpe": (to_bytes(split(LLAMA3)), True),
    "dbrx": (to_bytes(split(LLAMA3, "removed", invert=True)), False),
    "qwen2": (to_bytes(split(QWEN2)), False),
    "qwen35": (to_bytes(split(QWEN35)), False),
    "seed-coder": (to_bytes(split(SEED_CODER)), False),
    "tekken": (to_bytes(split(TEKKEN)), True),
    "gpt-4o": (to_bytes(split(GPT4O, "removed", invert=True)), False),
    "deepseek-v3": (
        to_bytes(*map(split, [r"\p{N}{1,3}", HAN_AND_KANA, DEEPSEEK_V3])),
        False,
    ),
    "deepseek-coder": (
        to_bytes(*map(split, ["[\r\n]", r"\s?\p{L}+", r"\s?\p{P}+", "[一-龥ࠀ-一가-퟿]+"]), DIGITS),
        False,
    ),
}
MARK_SPACES = normalizers.Replace(" ", "▁")
PREFIX_AND_MARK_SPACES = normalizers.Sequence([normalizers.Prepend("▁"), MARK_SPACES])


def _train(words, **options):
    tokenizer = Tokenizer(models.BPE())
    tokenizer.train_from_iterator(words, trainers.BpeTrainer(show_progress=False, **options))
    model = json.loads(tokenizer.to_str())["model"]
    return sorted(model["vocab"], key=model["vocab"].get), list(map(tuple, model["merges"]))


def _bpe(tokens, merges, **options):
    return Tokenizer(models.BPE({token: i for i, token in enumerate(tokens)}, merges, **options))


@cache
def _byte_level_training():
    """Every pre-tokenizer's words merge to the end, so that any other split shows in the ids."""
    words = [
        word
        for pre_tokenizer, _ in BYTE_LEVEL.values()
        for word, _ in pre_tokenizer.pre_tokenize_str(AWKWARD + COMBINING)
    ]
    return _train(words, initial_alphabet=pre_tokenizers.ByteLevel.alphabet())


def byte_level(name="gpt-2", unmerged=(), ignore_merges=None):
    """`unmerged` are further tokens, which no merge makes."""
    tokens, merges = _byte_level_training()
    pre_tokenizer, usual = BYTE_LEVEL[name]
    ignore_merges = usual if ignore_merges is None else ignore_merges
    tokenizer = _bpe([*tokens, *unmerged], merges, ignore_merges=ignore_merges)
    tokenizer.pre_tokenizer = pre_tokenizer
    return tokenizer


@cache
def _sentencepiece_training():
    words = pre_tokenizers.Metaspace().pre_tokenize_str(AWKWARD + COMBINING)
    return _train([word for word, _ in words], vocab_size=260)


def sentencepiece(normalizer=PREFIX_AND_MARK_SPACES, pre_tokenizer=None, unmerged=(), lacks=()):
    """Its ids are in no order of the merges. Runs of spaces come last, as they do in Llama 2."""
    tokens, merges = _sentencepiece_training()
    runs = [("▁" * left, "▁" * right) for left in (4, 3, 2, 1) for right in range(5 - left, 0, -1)]
    byte_tokens = [f"<0x{byte:02X}>" for byte in range(256) if byte not in lacks]
    pieces = sorted({*tokens, *map("".join, runs), *unmerged})
    tokenizer = _bpe(
        ["<unk>", "<s>", "</s>", *byte_tokens, *pieces], merges + runs, byte_fallback=True
    )
    tokenizer.add_special_tokens(["<unk>", "<s>", "</s>"])
    tokenizer.normalizer = normalizer
    tokenizer.pre_tokenizer = pre_tokenizer
    return tokenizer


GEMMA4_TOKENS = (
    *("<|turn>", "<turn|>", "<|think|>", "<|channel>", "<channel|>", '<|"|>'),
    *("<|tool_call>", "<tool_call|>", "<|tool_response>", "<tool_response|>"),
)


@cache
def _gemma4_training():
    words = pre_tokenizers.Sequence(
        [split(r"\n+"), pre_tokenizers.Metaspace(prepend_scheme="never")]
    )
    return _train([word for word, _ in words.pre_tokenize_str(AWKWARD + COMBINING)])


def gemma4():
    """Merges make its runs of whitespace, and no token joins a newline with anything else."""
    tokens, merges = _gemma4_training()
    special = ["<pad>", "<eos>", "<bos>", "<unk>", *GEMMA4_TOKENS]
    byte_tokens = [f"<0x{byte:02X}>" for byte in range(256)]
    tokenizer = _bpe(
        [*special, *byte_tokens, *tokens, "▁▁"], [("▁", "▁"), *merges], byte_fallback=True
    )
    tokenizer.add_special_tokens(special)
    tokenizer.normalizer = MARK_SPACES
    tokenizer.pre_tokenizer = pre_tokenizers.Split(" ", "merged_with_previous")
    tokenizer.post_processor = processors.TemplateProcessing("<bos> $A", None, [("<bos>", 2)])
    return tokenizer


def convert(folder, backend, *, extra_rows=0, config=None, generation=None, **settings):
    """Save a tokenizer as a model's. Returns it as transformers loads it, and its GGUF keys."""
    settings = {"bos_token": "<s>", "eos_token": "</s>"} | settings
    PreTrainedTokenizerFast(tokenizer_object=backend, **settings).save_pretrained(folder)
    return convert_saved(folder, extra_rows, config, generation)


def convert_saved(folder, extra_rows=0, config=None, generation=None):
    config = {"model_type": "llama"} | (config or {})
    (folder / "config.json").write_text(json.dumps(config))
    if generation is not None:
        (folder / "generation_config.json").write_text(json.dumps(generation))
    tokenizer = AutoTokenizer.from_pretrained(folder)
    size = max(tokenizer.get_vocab().values()) + 1 + extra_rows
    return tokenizer, tokenizer_metadata(Source(folder, config, {}), size, False)
