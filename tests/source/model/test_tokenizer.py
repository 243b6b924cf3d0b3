"""The tokenizer is the one in tokenizer.json, whatever else is installed."""

import base64
import json

import pytest
from tiny import save_model
from transformers import AutoConfig

from anyprec_quant.source.model.pretrained import load_tokenizer


def write_tekken(folder):
    vocabulary = [
        {"rank": byte, "token_bytes": base64.b64encode(bytes([byte])).decode(), "token_str": None}
        for byte in range(256)
    ]
    config = {
        "pattern": r"\S+|\s+",
        "num_vocab_tokens": 256,
        "default_vocab_size": 356,
        "default_num_special_tokens": 100,
        "version": "v3",
    }
    (folder / "tekken.json").write_text(json.dumps({"config": config, "vocab": vocabulary}))


def test_mistral_common_does_not_take_over(tmp_path):
    pytest.importorskip("mistral_common", reason="it holds NumPy back, so install it by hand")
    save_model(tmp_path, "mistral")
    config = AutoConfig.from_pretrained(tmp_path)
    before = load_tokenizer(tmp_path, config)
    write_tekken(tmp_path)
    after = load_tokenizer(tmp_path, config)
    assert type(after) is type(before)
    assert after.encode("Two\nlines") == before.encode("Two\nlines")
