"""What a model's own files ask for, and the memory that it needs."""

import json
import shutil

import psutil
import pytest
import torch
from engine_support import open_engine
from runtime_support import edit_config, edit_tensors
from talking_support import talker

from anyprec_quant import AnyprecError, chat, generate, inspect
from anyprec_quant.formats.summary import PROGRAM_BYTES
from anyprec_quant.inference.engine import model_loading
from anyprec_quant.inference.engine.generation_options import Sampling


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    return talker(tmp_path_factory.mktemp("settings"), max_position_embeddings=64)


@pytest.fixture
def folder(checkpoint, tmp_path):
    return shutil.copytree(checkpoint, tmp_path / "copy")


def add_settings(folder, **settings):
    path = folder / "generation_config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | settings))


def answer(folder):
    return generate(folder, "Hi", max_new_tokens=24)[0].text


def test_stop_strings_are_used_and_the_rest_is_named_once(checkpoint, folder):
    whole = answer(checkpoint)
    add_settings(folder, prompt_lookup_num_tokens=3, cache_implementation="static")
    assert answer(folder) == whole
    add_settings(folder, stop_strings=[whole[9:12]], token_healing=True, penalty_alpha=0.6, min_p=7)
    with pytest.warns(
        UserWarning, match="penalty_alpha, token_healing, min_p .*from 0 to 1"
    ) as told:
        assert answer(folder) == whole.partition(whole[9:12])[0]
    assert len([each for each in told if "generation_config" in str(each.message)]) == 1


def test_no_repeat_ngram_size_is_used(folder):
    add_settings(folder, no_repeat_ngram_size=1)
    text = generate(folder, "1", max_new_tokens=20, chat=False)[0].text
    assert len(set(text)) == 20


def test_a_request_comes_first_then_the_model_then_openais_defaults(checkpoint, folder):
    def completed(path, **asked):
        sampling = Sampling(
            **({"max_new_tokens": 1, "temperature": None, "random_state": 0} | asked)
        )
        full = open_engine(path).settings.with_defaults(sampling)
        return full.temperature, full.top_k

    add_settings(folder, temperature=0.05, top_k=20, do_sample=True)
    assert completed(checkpoint) == (1, 0)
    assert completed(folder) == (0.05, 20)
    assert completed(folder, temperature=0, top_k=0) == (0, 0)


def test_yarn_lengthens_the_context(folder):
    yarn = {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 64}
    edit_config(folder, lambda config: config["rope_parameters"].update(yarn))
    assert generate(folder, "x" * 100, max_new_tokens=2)[0].new_tokens == 2
    with pytest.raises(AnyprecError, match="context holds 256"):
        generate(folder, "x" * 256)


@pytest.mark.parametrize("temperature", [0, 1])
@pytest.mark.parametrize(
    ("value", "dtype", "cause"),
    [(torch.nan, "bfloat16", "weights may hold NaN"), (6e4, "float16", "overflow float16")],
)
def test_logits_that_are_not_finite(folder, value, dtype, cause, temperature):
    edit_tensors(folder, lambda tensors: tensors["model.norm.weight"].fill_(value))
    with pytest.raises(AnyprecError, match=cause):
        generate(folder, "Hi", dtype=dtype, temperature=temperature)


@pytest.fixture
def free_memory(monkeypatch):
    def have(nbytes):
        monkeypatch.setattr(model_loading, "free_memory", lambda _: nbytes)
        monkeypatch.setattr(psutil.Process, "memory_info", lambda _: type("", (), {"rss": 0}))

    return have


def test_a_plain_checkpoint_loads_at_the_widest_that_fits(checkpoint, free_memory, capsys):
    needs = {width.bits: width.memory_bytes for width in inspect(checkpoint).widths}
    kv_cache = 2 * 64 * 2 * 2 * 16 * 4
    assert needs[8] == inspect(checkpoint).file_bytes + kv_cache + PROGRAM_BYTES
    for free, bits, said in [
        (needs[8], 8, ""),
        (needs[6] - 1, 5, "most that fits"),
        (1, 3, "may not"),
    ]:
        free_memory(free)
        assert chat(checkpoint, dtype="float32").bits == bits
        notices = capsys.readouterr().err
        assert said in notices and ("GB is free" in notices) == bool(said)
    assert chat(checkpoint, bits=7).bits == 7
    free_memory(needs[6] - kv_cache // 2)  # By default the cache is in bfloat16.
    assert chat(checkpoint).bits == 6


def test_a_compact_checkpoint_loads_at_the_mix_that_fits(compact_checkpoint, free_memory):
    mix = inspect(compact_checkpoint).mixes[3]
    free_memory(mix.memory_bytes)
    [result] = generate(compact_checkpoint, "x" * 510, max_new_tokens=2, chat=False)
    assert result.bits == pytest.approx(mix.bits_per_weight, abs=0.05)
