import json
import shutil
import zlib
from pathlib import Path

import numpy as np
import pytest
from handmade import UP, edit_json, load_tensors, normal, quantize_plainly, save_source
from transformers import AutoModelForCausalLM

from anyprec_quant import AnyprecError, evaluate, export, generate, inspect, load, quantize
from anyprec_quant.cli.main import main
from anyprec_quant.formats import exporting
from anyprec_quant.formats.opening import open_checkpoint
from anyprec_quant.precision import Precision
from anyprec_quant.workers import tasks


def assert_zlib_agrees(folder):
    """docs/format.md, followed to the letter."""
    settings = json.loads((folder / "config.json").read_text())["quantization_config"]
    tensors = load_tensors(folder)
    assert settings["checksums"] == {name: crc(data) for name, data in tensors.items()}
    assert settings["span_checksums"].keys() == settings["tensors"].keys()
    for name, sums in settings["span_checksums"].items():
        count = min(len(tensors[name]), 32)
        spans = np.split(tensors[name], len(tensors[name]) * np.arange(1, count) // count)
        assert sums == " ".join(map(crc, spans))
    assert inspect(folder, verify=True).verified_tensors == len(tensors)


def crc(data):
    return f"{zlib.crc32(data.tobytes()):08x}"


def flip_a_bit(checkpoint, folder, name, at=-2):
    tensor = open_checkpoint(shutil.copytree(checkpoint, folder)).tensors[name]
    data = bytearray(tensor.path.read_bytes())
    data[tensor.offset + at % tensor.nbytes] ^= 1
    tensor.path.write_bytes(data)
    return folder


def drop(folder, key):
    edit_json(folder / "config.json", lambda config: config["quantization_config"].pop(key))
    return folder


def test_pieces_join_to_the_checksum_of_the_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(tasks, "TASK_VALUES", 1024)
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


@pytest.mark.parametrize("name", [UP, f"{UP}_lut4", "model.norm.weight"])
def test_whatever_runs_or_exports_a_damaged_checkpoint_refuses_it(tiny_checkpoint, tmp_path, name):
    damaged = flip_a_bit(tiny_checkpoint, tmp_path / "damaged", name)
    uses = [
        load,
        AutoModelForCausalLM.from_pretrained,
        lambda folder: generate(folder, "Hi"),
        evaluate,
        lambda folder: export(folder, tmp_path / "copy"),
        lambda folder: export(folder, tmp_path / "copy", format="dense"),
    ]
    for use in uses:
        with pytest.raises(AnyprecError, match=f"checksum does not match for {name}\\. "):
            use(damaged)
    assert not (tmp_path / "copy").exists()


def test_a_narrow_load_checks_its_own_planes_and_reads_no_others(tiny_checkpoint, tmp_path):
    plane = open_checkpoint(tiny_checkpoint).tensors[UP].nbytes // 8
    for at in (4 * plane, 5 * plane - 1):
        damaged = flip_a_bit(tiny_checkpoint, tmp_path / str(at), UP, at)
        load(damaged, bits=4)
        with pytest.raises(AnyprecError, match=UP):
            load(damaged, bits=5)


def test_a_smaller_mix_checks_every_byte_that_it_reads(compact_checkpoint, tmp_path):
    cut = export(compact_checkpoint, tmp_path / "cut", bpw=6)
    assert_zlib_agrees(cut)
    checkpoint = open_checkpoint(cut)
    counts = checkpoint.choose(Precision(bpw=4.5))[UP]
    tensor = checkpoint.tensor(UP)
    start = tensor.planes.ctypes.data
    ends = [piece.ctypes.data - start + piece.size - 1 for piece in tensor.plane_pieces(counts)]
    for name, at in [(UP, ends[0]), (UP, ends[-1]), (f"{UP}_block_scales", 0)]:
        with pytest.raises(AnyprecError, match=f"does not match for {name}\\. "):
            load(flip_a_bit(cut, tmp_path / f"{name}{at}", name, at), bpw=4.5)
    load(flip_a_bit(compact_checkpoint, tmp_path / "unread", UP), bpw=4.5)


@pytest.mark.parametrize("name", [UP, "model.norm.weight"])
def test_the_cut_to_one_size_does_not_vouch_for_damage(tiny_llama, tmp_path, monkeypatch, name):
    write = exporting.write_cut

    def damage_then_write(request):
        tensor = request.checkpoint.tensors[name]
        tensor.write(tensor.read().reshape(-1)[:1] + 1)
        write(request)

    monkeypatch.setattr("anyprec_quant.formats.compact.output.write_cut", damage_then_write)
    with pytest.raises(AnyprecError, match=f"does not match for {name}"):
        quantize_plainly(tiny_llama, tmp_path / "out", bpw=6)


def test_a_file_with_fewer_checksums_opens_and_is_checked_as_far_as_they_go(
    tiny_checkpoint, tmp_path
):
    load(drop(shutil.copytree(tiny_checkpoint, tmp_path / "sound"), "span_checksums"), bits=3)
    damaged = drop(flip_a_bit(tiny_checkpoint, tmp_path / "damaged", UP, 0), "span_checksums")
    with pytest.raises(AnyprecError, match=f"{UP}.*remove it from the checksums"):
        load(damaged, bits=3)
    edit_json(damaged / "config.json", lambda c: c["quantization_config"]["checksums"].pop(UP))
    load(damaged, bits=3)
    assert_zlib_agrees(export(damaged, tmp_path / "copy"))


def test_an_older_checkpoint_says_that_it_has_none(tmp_path):
    older = Path(__file__).parents[1] / "stored/v1/checkpoint"
    with pytest.warns(UserWarning, match="has no checksums"):
        assert inspect(older, verify=True).verified_tensors == 0
    assert_zlib_agrees(export(older, tmp_path / "copy"))
