"""The KL divergence of a GGUF file from the 16-bit one, by llama-perplexity, on text or chats."""

import json
import re
import shutil
import sys
from pathlib import Path

import gguf

from .gguf_files import THREADS, GgufMaker, output_of

SEQ_LEN = 256  # llama-perplexity scores the second half of each window.
PIECE_CHARACTERS = 1300  # A little more than a window.


def spread_text(text: Path, windows: int) -> str:
    """Return pieces from all over a text, as its start may be of one kind."""
    whole = text.read_text(encoding="utf-8")
    count = windows + 2
    starts = (whole.index(" ", len(whole) * number // count) for number in range(count))
    return "\n".join(whole[start : start + PIECE_CHARACTERS] for start in starts)


def chats_as_text(chats: Path, model: Path) -> str:
    """Return chats in the model's template, each cut to a window so that the next starts one."""
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(model)
    lines = chats.read_text(encoding="utf-8").splitlines()
    rendered = tokenizer.apply_chat_template(
        [json.loads(line)["messages"] for line in lines], tokenize=False
    )
    tokens = tokenizer(rendered, add_special_tokens=False)["input_ids"]
    return "".join(tokenizer.decode(each[:SEQ_LEN]) for each in tokens)


def expose_control_tokens(file: Path, text: str) -> str:
    """Edit a file so that llama-perplexity reads its control tokens, and return the text for it.

    That program takes <|im_start|> for ordinary characters, and has no flag for it. It does read
    user-defined tokens, but knows some control tokens by their spelling. So each gets that type,
    and the other case.
    """
    fields = gguf.GGUFReader(file, "r+").fields
    tokens = fields[gguf.Keys.Tokenizer.LIST]
    types = fields[gguf.Keys.Tokenizer.TOKEN_TYPE]
    for token_at, type_at in zip(tokens.data, types.data, strict=True):
        spelling = tokens.parts[token_at].tobytes()
        if types.parts[type_at][0] == gguf.TokenType.CONTROL and spelling.decode() in text:
            types.parts[type_at][0] = gguf.TokenType.USER_DEFINED
            tokens.parts[token_at][:] = list(spelling.swapcase())
            text = text.replace(spelling.decode(), spelling.swapcase().decode())
    return text


def reference_logits(peer: GgufMaker, text: Path, windows: int) -> Path:
    """Return the 16-bit file's logits. They hold the tokens, so no other file reads the text."""
    if not (path := peer.folder / f"{text.stem}-{windows}.logits").exists():
        sample = path.with_suffix(".txt")
        original = peer.converted()
        copy = peer.folder / "for-chats.gguf"
        if text.suffix == ".jsonl":
            original = shutil.copyfile(original, copy)
            content = expose_control_tokens(copy, chats_as_text(text, peer.model))
        else:
            content = spread_text(text, windows)
        sample.write_text(content, encoding="utf-8")
        inputs = "-m", original, "-f", sample, "--no-escape", "--chunks", windows
        output = "--kl-divergence-base", peer.unfinished(".logits")
        peer.make(path, *_perplexity(peer), *inputs, *output)
        copy.unlink(missing_ok=True)
    return path


def measure_kl(peer: GgufMaker, file: Path, reference: Path) -> tuple[float, float]:
    """Return the mean KL divergence and its standard error."""
    log = file.with_suffix(f".{reference.stem}.log")
    if not log.exists() or log.stat().st_mtime < max(p.stat().st_mtime for p in (file, reference)):
        print(f"Scoring {file} on {reference.stem}", file=sys.stderr)
        flags = "--kl-divergence", "--kl-divergence-base", reference
        log.write_text(output_of(*_perplexity(peer), "-m", file, *flags), encoding="utf-8")
    found = re.search(r"Mean\s+KLD:\s+(\S+) ±\s+(\S+)", log.read_text(encoding="utf-8"))
    return float(found[1]), float(found[2])


def _perplexity(peer: GgufMaker) -> list[object]:
    return [peer.programs / "llama-perplexity", "-c", SEQ_LEN, "-b", SEQ_LEN, "-t", THREADS]
