import struct

import gguf
import numpy as np
import pytest
from gguf import GGMLQuantizationType, GGUFEndian, GGUFValueType, GGUFWriter

from anyprec_quant import AnyprecError
from anyprec_quant.formats.gguf.reading import open_gguf

MATRIX = np.random.default_rng(0).normal(size=(2, 3, 64)).astype(np.float32)
NUMBERS = {kind.name: kind for kind in GGUFValueType if kind.name not in ("STRING", "ARRAY")}


def write(path, alignment=None, **options):
    """A file by the gguf package's own writer."""
    writer = GGUFWriter(path, "llama", **options)
    if alignment:
        writer.add_custom_alignment(alignment)
    writer.add_token_list(["a", "", "é" * 9])
    writer.add_token_scores([0.5, 1.0, 2.0])
    for name, kind in NUMBERS.items():
        writer.add_key_value(name, -3 if name.startswith(("INT", "FLOAT")) else 1, kind)
    writer.add_name("naïve")
    blocks = gguf.quantize(MATRIX, GGMLQuantizationType.Q8_0)
    writer.add_tensor("experts", blocks, raw_dtype=GGMLQuantizationType.Q8_0)
    writer.add_tensor("halves", MATRIX[0].astype(np.float16))
    writer.add_tensor("vector", MATRIX[0, 0])
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path


def entry(name, *sizes, kind, offset):
    """The bytes that list a tensor in the header, from its name on."""
    return name + struct.pack(f"<I{len(sizes)}QIQ", len(sizes), *sizes, kind, offset)


def refusal(path):
    with pytest.raises(AnyprecError) as caught:
        open_gguf(path)
    return str(caught.value)


@pytest.mark.parametrize("alignment", [None, 256])
def test_it_reads_what_the_package_reads(tmp_path, alignment):
    path = write(tmp_path / "m.gguf", alignment)
    ours = open_gguf(path)
    theirs = gguf.GGUFReader(path)
    assert ours.metadata == {
        key: field.contents()
        for key, field in theirs.fields.items()
        if not key.startswith(("GGUF.", "tokenizer."))
    }
    assert list(ours.tensors) == [tensor.name for tensor in theirs.tensors]
    for tensor in theirs.tensors:
        expected = gguf.dequantize(tensor.data, tensor.tensor_type)
        np.testing.assert_array_equal(ours.tensors[tensor.name].read(), expected, strict=True)


def test_a_file_that_is_cut_anywhere(tmp_path):
    path = write(tmp_path / "m.gguf")
    data = path.read_bytes()
    for length in [*range(0, len(data), 7), len(data) - 1]:
        path.write_bytes(data[:length])
        assert "is cut short" in refusal(path)


def test_any_damage_to_the_header_is_read_or_refused(tmp_path):
    path = write(tmp_path / "m.gguf")
    data = path.read_bytes()
    header = open_gguf(path).tensors["experts"].blocks.offset
    refused = 0
    for position in range(header):
        path.write_bytes(data[:position] + b"\xff" + data[position + 1 :])
        try:
            for tensor in open_gguf(path).tensors.values():
                tensor.read()
        except AnyprecError:
            refused += 1
    assert refused > header / 2


HALVES = entry(b"halves", 64, 3, kind=1, offset=416)


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        (b"GGUF", b"PK\3\4", "is not a GGUF file"),
        (b"GGUF", b"<!DOCTYPE html>", "is a saved web page"),
        (b"GGUF", b"version https://git-lfs", "is a Git LFS pointer"),
        (b"GGUF\3", b"GGUF\1", "version 1, and only 2 and 3 are read. Use a newer file"),
        (b"GGUF\3", b"GGUF\4", "version 4, and only 2 and 3 are read. Upgrade"),
        (b"general.architecture", b"general.architectuer", "holds no model"),
        (b"BOOL\7", b"BOOL\77", "damaged: a value has type 63"),
        (b"vector", b"halves", "damaged: halves is listed twice"),
        (HALVES, entry(b"halves", 64, 3, kind=1, offset=384), "in the wrong place"),
        (HALVES, entry(b"halves", 64, 3, kind=12, offset=416), "shape that Q4_K cannot have"),
        (HALVES, entry(b"halves", 64, 0, kind=1, offset=416), "shape that F16 cannot have"),
        (HALVES, entry(b"halves", 64, 3, kind=199, offset=416), "type 199, which the gguf package"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_wrong_is_named(tmp_path, old, new, problem):
    path = write(tmp_path / "m.gguf")
    path.write_bytes(path.read_bytes().replace(old, new, 1))
    assert problem in refusal(path)


def test_a_download_that_left_zeros(tmp_path):
    path = write(tmp_path / "m.gguf")
    path.write_bytes(path.read_bytes()[:24].ljust(9999, b"\0"))
    assert "is damaged" in refusal(path)


def test_a_missing_or_big_endian_file(tmp_path):
    assert "does not exist" in refusal(tmp_path / "m.gguf")
    assert "is big-endian" in refusal(write(tmp_path / "m.gguf", endianess=GGUFEndian.BIG))


def test_a_split_file_is_read_from_any_part(tmp_path):
    whole = open_gguf(write(tmp_path / "whole.gguf"))
    write(tmp_path / "m.gguf", split_max_tensors=2)
    first, second = sorted(tmp_path.glob("m-*.gguf"))
    joined = open_gguf(second)
    assert (joined.architecture, joined.infos) == ("llama", whole.infos)
    assert joined.nbytes == first.stat().st_size + second.stat().st_size
    np.testing.assert_array_equal(joined.tensors["vector"].read(), MATRIX[0, 0])
    second.write_bytes(first.read_bytes())
    assert "do not belong together" in refusal(first)
    renamed = second.rename(tmp_path / "renamed.gguf")
    assert f"{second} is missing. Download all the parts" in refusal(first)
    assert "one of 2 parts" in refusal(renamed)
