"""A 16-bit GGUF file on the Hub as a source, against the small Hub."""

import numpy as np
import pytest
from from_file_support import BLIND, converted, entry, write_foreign
from gguf_reading_support import save_blocky_model
from handmade import file_bytes
from hub_support import quantize_each

from anyprec_quant import AnyprecError, quantize
from anyprec_quant.formats.gguf.from_file.locating import _parse_address

TENSORS = {
    f"blk.{block}.ffn_up.weight": np.random.default_rng(block).normal(size=(8, 64)).astype("f4")
    for block in range(2)
}
# An embedder, whose Modelfile needs no tokenizer, with a header that takes several requests.
METADATA = {"any.pooling_type": entry(1, "UINT32"), "any.notes": entry("x" * 3000, "STRING")}
SMALL_REQUESTS = """
from anyprec_quant.formats.gguf.from_file import locating
locating._USUAL_HEADER_BYTES = 256
"""


def test_only_the_one_unquantized_model_is_downloaded(hub, tmp_path):
    folder = tmp_path / "published"
    (folder / "BF16").mkdir(parents=True)
    write_foreign(folder / "BF16/m-BF16.gguf", "any", METADATA, TENSORS, split_max_tensors=1)
    write_foreign(folder / "m-Q8_0.gguf", "any", METADATA, TENSORS, "Q8_0")
    write_foreign(folder / "mmproj-F16.gguf", "clip", {}, TENSORS, "F16")
    files = (path for path in folder.rglob("*") if path.is_file())
    hub.files = {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}
    parts = {name for name in hub.files if name.startswith("BF16/")}
    calls = [
        ("org/model", "out.gguf", {"dry_run": True}),
        ("org/model/m-Q8_0.gguf", "out.gguf", {}),
        ("hf://org/model/m-F16.gguf", "out.gguf", {}),
        ("org/model/m-Q8_0.gguf", "out", {}),
    ]
    answers = [said for said, _ in quantize_each(hub, tmp_path, *calls, before=SMALL_REQUESTS)]
    assert answers[0] == "done" and "already quantized" in answers[1]
    assert "has no file m-F16.gguf" in answers[2] and "OUT that ends in .gguf" in answers[3]
    assert not hub.downloaded
    assert quantize_each(hub, tmp_path, ("org/model", "online.gguf", {}))[0][0] == "done"
    assert hub.downloaded == parts
    call = (f"org/model/{max(parts)}", "offline.gguf", {"dry_run": True})
    assert quantize_each(hub, tmp_path, call, HF_HUB_OFFLINE="1")[0][0] == "done"
    quantize(folder, tmp_path / "local.gguf", **BLIND)
    assert (tmp_path / "online.gguf").read_bytes() == (tmp_path / "local.gguf").read_bytes()


def test_the_original_is_downloaded_too_and_its_rows_are_found(hub, tmp_path):
    original = save_blocky_model(tmp_path / "original")
    write_foreign(original / "m-F16.gguf", *converted(original), "F16")
    hub.files = file_bytes(original)
    options = {"calibration": "builtin", "samples": 1, "seq_len": 16, "check": False}
    call = ("org/model/m-F16.gguf", "out.gguf", options | {"reference": "org/model"})
    assert quantize_each(hub, tmp_path, call)[0][0] == "done"
    quantize(original / "m-F16.gguf", tmp_path / "b.gguf", reference=original, workers=1, **options)
    assert (tmp_path / "out.gguf").read_bytes() == (tmp_path / "b.gguf").read_bytes()


@pytest.mark.parametrize(
    ("address", "revision"),
    [
        ("org/model/a/m.gguf", None),
        ("hf://org/model@v1/a/m.gguf", "v1"),
        ("https://huggingface.co/org/model/blob/main/a/m.gguf", None),
        ("https://huggingface.co/org/model/resolve/v1/a/m.gguf?download=true", "v1"),
        ("hf.co/org/model/blob/v1/a/m.gguf", "v1"),
    ],
)
def test_the_ways_to_name_a_file(address, revision):
    assert _parse_address(address, None) == ("org/model", revision, "a/m.gguf")


def test_a_folder_must_hold_just_one_and_a_mistyped_path_is_no_hub_id(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = tmp_path / "my" / "files"
    folder.mkdir(parents=True)
    for names, source, message in [
        (["a-Q4_0.gguf", "a-Q8_0.gguf"], "my/files", "no GGUF file with BF16, F16 or F32"),
        (["a-F16.gguf", "a-bf16.gguf"], "my/files", "several .*: a-F16.gguf, a-bf16.gguf"),
        ([], "my/files/typo.gguf", "does not exist"),
    ]:
        for name in names:
            (folder / name).touch()
        with pytest.raises(AnyprecError, match=message):
            quantize(source, "out.gguf", **BLIND)
