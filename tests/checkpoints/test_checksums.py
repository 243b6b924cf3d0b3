import json
import shutil
import zlib
from pathlib import Path

import pytest
from handmade import UP, load_tensors, normal, quantize_plainly, save_source

from anyprec_quant import AnyprecError, export, inspect, load, quantize
from anyprec_quant.checkpoints.formats import open_checkpoint
from anyprec_quant.cli.main import main
from anyprec_quant.pipeline import parts


def assert_zlib_agrees(folder):
    stored = json.loads((folder / "config.json").read_text())["quantization_config"]["checksums"]
    tensors = load_tensors(folder)
    assert stored == {name: f"{zlib.crc32(data.tobytes()):08x}" for name, data in tensors.items()}
    assert inspect(folder, verify=True).verified_tensors == len(tensors)


def flip_a_bit(checkpoint, folder, name):
    tensor = open_checkpoint(shutil.copytree(checkpoint, folder)).tensors[name]
    data = bytearray(tensor.path.read_bytes())
    data[tensor.offset + tensor.nbytes - 2] ^= 1
    tensor.path.write_bytes(data)
    return folder


def test_pieces_join_to_the_checksum_of_the_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "TASK_VALUES", 1024)
    tensors = {UP: normal(37, 520), "table": normal(50, 70), "empty": normal(0, 3)}
    assert_zlib_agrees(quantize_plainly(save_source(tmp_path / "in", tensors), tmp_path / "out"))


def test_every_writer_of_a_checkpoint_gives_checksums(tiny_llama, tiny_checkpoint, tmp_path):
    assert_zlib_agrees(export(tiny_checkpoint, tmp_path / "narrow", bits=4))
    quantize(tiny_llama, tmp_path / "refined", refine=True, samples=2, seq_len=32, workers=1)
    assert_zlib_agrees(tmp_path / "refined")
    load(tiny_checkpoint, 5, "float32").save_pretrained(tmp_path / "saved")
    assert_zlib_agrees(tmp_path / "saved")


@pytest.mark.parametrize("name", [UP, f"{UP}_lut4", "model.norm.weight"])
def test_a_flipped_bit_is_named(tiny_checkpoint, tmp_path, name):
    damaged = flip_a_bit(tiny_checkpoint, tmp_path / "damaged", name)
    assert inspect(damaged).verified_tensors == 0
    with pytest.raises(SystemExit, match=f"checksum does not match for {name}\\. "):
        main(["inspect", str(damaged), "--verify"])


def test_an_export_does_not_hide_damage(tiny_checkpoint, tmp_path):
    damaged = flip_a_bit(tiny_checkpoint, tmp_path / "damaged", UP)
    with pytest.warns(UserWarning, match=UP):
        copy = export(damaged, tmp_path / "copy")
    with pytest.raises(AnyprecError, match=UP):
        inspect(copy, verify=True)


def test_an_older_checkpoint_says_that_it_has_none(tmp_path):
    older = Path(__file__).parents[1] / "stored/v1/checkpoint"
    with pytest.warns(UserWarning, match="has no checksums"):
        assert inspect(older, verify=True).verified_tensors == 0
    assert_zlib_agrees(export(older, tmp_path / "copy"))
