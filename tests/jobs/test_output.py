"""What may be written where."""

import os
import shutil
from pathlib import Path

import pytest
from handmade import file_bytes, quantize_plainly, save_source

from anyprec_quant import AnyprecError, calibrate, export, inspect


@pytest.fixture
def source(tmp_path):
    return save_source(tmp_path / "models/model")


def test_overwrite_replaces_our_output_whole(source, tmp_path):
    output = quantize_plainly(source, tmp_path / "out")
    (output / "stale.txt").touch()
    with pytest.raises(AnyprecError, match=r"exists.*--overwrite"):
        quantize_plainly(source, output, parent_bits=4)
    quantize_plainly(source, output, parent_bits=4, overwrite=True)
    assert len(inspect(output).widths) == 2
    assert not (output / "stale.txt").exists()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["models", "out"]


def test_a_failed_overwrite_keeps_the_old_output(source, tmp_path):
    before = file_bytes(quantize_plainly(source, tmp_path / "out"))
    with (source / "model.safetensors").open("r+b") as file:
        file.seek(-2, os.SEEK_END)
        file.write(b"\xff\xff")
    with pytest.raises(AnyprecError, match="NaN"):
        quantize_plainly(source, tmp_path / "out", overwrite=True)
    assert file_bytes(tmp_path / "out") == before


@pytest.mark.parametrize("name", ["theirs", "theirs/config.json", "theirs/model.safetensors"])
def test_what_we_did_not_write_is_never_replaced(source, tmp_path, name):
    before = file_bytes(save_source(tmp_path / "theirs"))
    with pytest.raises(AnyprecError, match="did not write it"):
        quantize_plainly(source, tmp_path / name, overwrite=True)
    assert file_bytes(tmp_path / "theirs") == before


def test_an_empty_folder_is_used(source, tmp_path):
    (tmp_path / "out").mkdir()
    assert inspect(quantize_plainly(source, tmp_path / "out")).tensors


def test_windows_cannot_ask_a_path_whether_it_is_a_mount(source, tmp_path, monkeypatch):
    def as_in_python_3_11(_):
        raise NotImplementedError("Path.is_mount() is unsupported on this system")

    monkeypatch.setattr(Path, "is_mount", as_in_python_3_11)
    (tmp_path / "out").mkdir()
    quantize_plainly(source, tmp_path / "out")
    assert len(inspect(quantize_plainly(source, tmp_path / "out", overwrite=True)).widths) == 6


@pytest.mark.parametrize(
    "name", ["models/model", "models", "link", "link/model", "models/model/config.json"]
)
def test_the_output_may_not_hold_the_input(source, tmp_path, name):
    (tmp_path / "link").symlink_to(tmp_path / "models")
    with pytest.raises(AnyprecError, match="holds the input"):
        quantize_plainly(source, tmp_path / name, overwrite=True)


def test_nor_the_files_that_the_input_links_to(tiny_checkpoint, tmp_path):
    dense = export(tiny_checkpoint, tmp_path / "dense", format="dense")
    shutil.copytree(dense, tmp_path / "links", copy_function=os.symlink)
    with pytest.raises(AnyprecError, match="holds the input"):
        quantize_plainly(tmp_path / "links", dense, overwrite=True)


def test_export_and_calibrate_publish_alike(tiny_llama, tiny_checkpoint, tmp_path):
    for job, model in ((export, tiny_checkpoint), (calibrate, tiny_llama)):
        job(model, tmp_path / job.__name__)
        with pytest.raises(AnyprecError, match="--overwrite"):
            job(model, tmp_path / job.__name__)
        job(model, tmp_path / job.__name__, overwrite=True)
        with pytest.raises(AnyprecError, match="holds the input"):
            job(model, model, overwrite=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["calibrate", "export"]


def test_space_is_checked_beforehand(source, tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(AnyprecError, match=r"needs .* free"):
        quantize_plainly(source, tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["models"]


def test_modes_follow_the_umask(source, tmp_path):
    (source / "LICENSE").touch(mode=0o400)
    before = os.umask(0o027)
    try:
        output = quantize_plainly(source, tmp_path / "out")
    finally:
        os.umask(before)
    assert output.stat().st_mode & 0o777 == 0o750
    assert {path.stat().st_mode & 0o777 for path in output.iterdir()} == {0o640}
