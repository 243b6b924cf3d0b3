"""`quantize --compact` and the commands that read what it writes."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from compact_support import (
    SIZES,
    compact,
    documented_decoder,
    settings,
    true_bpw,
    weight_file_bytes,
)
from handmade import UP, file_bytes, load_tensors, normal, save_source
from model_edits import edit_tensors
from safetensors.numpy import save_file
from tiny import save_model

from anyprec_quant import (
    AnyprecError,
    calibrate,
    chat,
    evaluate,
    export,
    generate,
    inspect,
    load,
    quantize,
)
from anyprec_quant.calibration.windows import LEAST_TOKENS, builtin_text
from anyprec_quant.cli.main import main
from anyprec_quant.files import folder as folders

EMBEDDINGS = "model.embed_tokens.weight"
TEXT = {"text": [builtin_text()[::-1]], "samples": 2, "seq_len": 200}
QUICK = {"samples": 2, "seq_len": 64}


def run(arguments):
    with pytest.raises(SystemExit, match=r"^0$"):
        main(arguments)


def test_the_documented_decoder_gives_the_dense_export(tmp_path):
    experts = {"num_local_experts": 3, "num_experts_per_tok": 2, "head_dim": 16, "hidden_size": 400}
    source = save_model(tmp_path / "source", "gpt_oss", num_hidden_layers=1, **experts)
    sized = compact(source, tmp_path / "sized", bpw=4.6, **QUICK)
    dense = load_tensors(export(sized, tmp_path / "dense", format="dense", dtype="float32"))
    decode = documented_decoder()
    tensors = load_tensors(sized)
    records = settings(sized)["tensors"]
    assert {(len(r["shape"]), r["centred"]) for r in records.values()} == {
        (2, True),
        (2, False),
        (3, False),
    }
    for name, record in records.items():
        groups = dense[name].reshape(-1, *record["shape"][-2:])
        for group, expected in enumerate(groups.mT if record["transposed"] else groups):
            np.testing.assert_allclose(decode(tensors, name, record, group), expected, atol=1e-6)


@pytest.mark.parametrize("bpw", [2.5, 3.44, 6.0, 8.2])
def test_an_export_has_the_bits_a_weight_asked_for(compact_checkpoint, tmp_path, bpw):
    sized = export(compact_checkpoint, tmp_path / "sized", bpw=bpw)
    assert 0.99 * bpw <= true_bpw(sized) <= bpw
    assert inspect(sized, verify=True).bits_per_weight == pytest.approx(true_bpw(sized))


def test_a_size_with_no_room_for_block_scales_is_written_without_them(
    wide_llama, compact_checkpoint, tmp_path
):
    smallest = inspect(compact_checkpoint).widths[0]
    for name, size in {
        "bpw": smallest.bits_per_weight - 0.1,
        "size": smallest.model_bytes - 900,
    }.items():
        sized = compact(wide_llama, tmp_path / name, **{name: size}, **QUICK)
        assert settings(sized)["format_version"] == 2
        assert inspect(sized, verify=True).file_bytes < smallest.model_bytes
    assert settings(compact_checkpoint)["format_version"] == 3


def test_a_size_counts_every_shard_whole(compact_checkpoint, tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "SHARD_BYTES", 60_000)
    for size in (250_000, 333_333, 500_001):
        sized = export(compact_checkpoint, tmp_path / str(size), size=f"{size / 1000}kB")
        assert len(list(sized.glob("*.safetensors"))) > 3
        assert 0.99 * size <= weight_file_bytes(sized) == inspect(sized).file_bytes <= size


def test_every_way_to_one_size_gives_the_same_weights(wide_llama, compact_checkpoint, tmp_path):
    wider = export(compact_checkpoint, tmp_path / "wider", bpw=6)
    ways = [
        export(compact_checkpoint, tmp_path / "direct", bpw=4.3),
        export(wider, tmp_path / "twice", bpw=4.3),
        compact(wide_llama, tmp_path / "at once", compact=None, bpw=4.3),
    ]
    assert len({file_bytes(way)["model.safetensors"] for way in ways}) == 1
    assert not list(tmp_path.glob(".*"))


def test_bits_means_every_row(compact_checkpoint, tmp_path):
    tensors = load_tensors(export(compact_checkpoint, tmp_path / "four", bits=4))
    assert tensors[f"{UP}_counts"].tolist() == [[328] * 4 + [0] * 4]
    assert [width.bits for width in inspect(tmp_path / "four").widths] == [2, 3, 4]


def test_a_mix_beats_one_width_and_is_near_its_expected_kl(
    wide_llama, compact_checkpoint, tmp_path
):
    summary = inspect(compact_checkpoint)
    even = summary.widths[2]
    picture = tmp_path / "quality.png"
    options = {"bits": 4, "bpw": even.bits_per_weight, "plot": picture}
    widths = evaluate(compact_checkpoint, reference=wide_llama, **options, **TEXT).widths
    uniform, mixed = sorted(widths, key=lambda width: type(width.bits) is float)
    assert mixed.model_bytes <= uniform.model_bytes + 64 and picture.exists()
    assert mixed.kl.value < 0.9 * uniform.kl.value
    assert 0.4 < even.expected_kl / uniform.kl.value < 2.5
    expected = [mix.expected_kl for mix in summary.mixes]
    assert expected == sorted(expected, reverse=True)


def test_the_same_bytes_on_any_workers_and_from_saved_importances(
    wide_llama, compact_checkpoint, tmp_path, monkeypatch
):
    expected = file_bytes(compact_checkpoint)
    assert file_bytes(compact(wide_llama, tmp_path / "pool", workers=3)) == expected
    # A saved file has more directions, for GGUF. `quantize` itself measures only the least.
    monkeypatch.setattr("anyprec_quant.formats.importance_file._COLUMNS_PER_DIRECTION", 10**6)
    assert calibrate(wide_llama, tmp_path / "saved", compact=True).tensors == 15
    with ThreadPoolExecutor(2) as threads:
        options = {"importance": tmp_path / "saved", "workers": None, "executor": threads}
        reused = compact(wide_llama, tmp_path / "reused", **options)
    assert file_bytes(reused)["model.safetensors"] == expected["model.safetensors"]
    assert quantize(wide_llama, tmp_path / "plain", importance=tmp_path / "saved", workers=1).widths


@pytest.mark.parametrize("method", ["activation", "fisher"])
def test_plain_importances_are_used_and_their_lack_is_named(wide_llama, tmp_path, method):
    calibrate(wide_llama, tmp_path / "saved", method=method, **QUICK)
    with pytest.warns(UserWarning, match="has no sensitivities"):
        saved = compact(wide_llama, tmp_path / "out", importance=tmp_path / "saved")
    free = compact(wide_llama, tmp_path / "free", calibration="none")
    assert (
        load_tensors(saved)[f"{UP}_column_scales"] != load_tensors(free)[f"{UP}_column_scales"]
    ).any()
    assert inspect(saved).mixes[0].expected_kl is None


def test_tokens_that_the_text_lacks_are_not_starved(tmp_path):
    source = save_model(tmp_path / "source", **SIZES)
    out = compact(source, tmp_path / "out", calibration=["ab" * 300], samples=3)
    for name in (EMBEDDINGS, "lm_head.weight"):
        shares = 2.0 ** (-load_tensors(out)[f"{name}_levels"].astype(float) / 8)
        assert np.sort(shares[0])[1] > 0.1 * shares.mean()  # But for padding's row of zeros.


def test_what_is_rebuilt_is_left_out_and_float32_is_narrowed(tmp_path, capsys):
    source = save_model(tmp_path / "source", "gpt2", torch.float32)
    with edit_tensors(source) as tensors:
        tensors["transformer.h.0.attn.bias"] = torch.ones(1, 1, 512, 512).tril()
        tensors["lm_head.weight"] = tensors["transformer.wte.weight"].clone()
        tensors["transformer.h.1.ln_1.bias"] += 1e6 / 3
        tensors["mtp.weight"] = torch.ones(3, 3)
    run(["quantize", str(source), str(tmp_path / "out"), "--compact", "--workers=1", "--samples=1"])
    assert "rebuilds them: lm_head.weight, transformer.h.*.attn.bias." in capsys.readouterr().out
    stored = load_tensors(tmp_path / "out")
    original = load_tensors(source)
    assert original.keys() - stored.keys() == {"lm_head.weight", "transformer.h.0.attn.bias"}
    names = ["wpe.weight", "ln_f.weight", "h.1.ln_1.bias", "wte.weight"]
    assert [stored[f"transformer.{n}"].dtype.name for n in names] == [
        "float16",
        "bfloat16",
        "float32",
        "uint8",
    ]
    dense = load_tensors(export(tmp_path / "out", tmp_path / "dense", format="dense"))
    assert {tensor.dtype.name for tensor in dense.values()} == {"float32"}
    load(tmp_path / "out").save_pretrained(tmp_path / "saved")
    assert weight_file_bytes(tmp_path / "saved") < weight_file_bytes(tmp_path / "out") + 500


def test_the_built_in_text_goes_with_the_users_unless_windows_are_counted(tiny_llama, tmp_path):
    options = {"text": ["ab" * 256], "compact": True, "overwrite": True}
    tokens = [calibrate(tiny_llama, tmp_path / "i", samples=n, **options).tokens for n in (9, None)]
    assert tokens[0] == 512 and tokens[1] >= 512 + LEAST_TOKENS


def test_no_embeddings_copies_them(wide_llama, tmp_path):
    out = compact(wide_llama, tmp_path / "out", embeddings=False, **QUICK)
    assert load_tensors(out)[EMBEDDINGS].tobytes() == load_tensors(wide_llama)[EMBEDDINGS].tobytes()


def test_a_dry_run_knows_the_sizes(wide_llama, compact_checkpoint, tmp_path):
    planned = quantize(wide_llama, tmp_path / "out", compact=True, dry_run=True)
    assert planned.file_bytes == weight_file_bytes(compact_checkpoint)
    assert (
        297_000
        <= quantize(wide_llama, tmp_path / "out", size="0.3MB", dry_run=True).file_bytes
        <= 300_000
    )
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def unbroken(wide_llama, tmp_path_factory):
    return file_bytes(compact(wide_llama, tmp_path_factory.mktemp("unbroken"), bpw=4, **QUICK))


@pytest.mark.parametrize("stage", ["cut_to_size", "finish"])
def test_one_size_resumes_to_the_same_bytes(
    wide_llama, unbroken, tmp_path, monkeypatch, capsys, stage
):
    """It is interrupted just before the cut, or just after the check."""

    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(f"anyprec_quant.formats.compact.output.CompactOutput.{stage}", interrupt)
        compact(wide_llama, tmp_path / "out", bpw=4, **QUICK)
    capsys.readouterr()
    assert file_bytes(compact(wide_llama, tmp_path / "out", bpw=4, **QUICK)) == unbroken
    log = capsys.readouterr().err
    assert "Going on" in log and "Calibrating" not in log and "Quantizing" not in log


def test_generate_takes_widths_and_mixes(compact_checkpoint, capsys):
    results = generate(compact_checkpoint, "Hi", bits=3, bpw=[4.5], size="400kB", max_new_tokens=2)
    assert [type(result.bits) for result in results] == [int, float, float]
    assert 4.45 <= results[1].bits <= 4.5
    run(["generate", str(compact_checkpoint), "Hi", "--bpw=5", "--max-new-tokens=1"])
    assert "bits a weight]" in capsys.readouterr().err


def test_a_recipes_size_gives_way_to_a_flag(wide_llama, tmp_path):
    (tmp_path / "recipe.toml").write_text('size = "300kB"\ncalibration = "none"\n')
    options = {"config": tmp_path / "recipe.toml", "dry_run": True}
    assert quantize(wide_llama, tmp_path / "o", **options).recipe["size"] == 300_000
    assert quantize(wide_llama, tmp_path / "o", bpw=5, **options).recipe["size"] is None
    assert "compact" not in quantize(wide_llama, tmp_path / "o", compact=False, **options).recipe


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (
            "export COMPACT OUT --bpw 1.5",
            r"--bpw must be from 2\.\d\d to 8\.\d\d for this checkpoint",
        ),
        ("export COMPACT OUT --size 4GB", r"--size must be from [\d.]+kB to [\d.]+kB .* not 4GB"),
        ("export COMPACT OUT --bits 4 --bpw 4", "only one of"),
        ("export COMPACT OUT --format any-precision-llm", "without --compact"),
        ("export PLAIN OUT --bpw 4.3", "again with --compact"),
        ("generate PLAIN Hi --size 1MB", "again with --compact"),
        ("quantize MODEL OUT --size 1kB", "--size must be from .* for this model"),
        ("quantize MODEL OUT --bpw nan", "--bpw must be a number"),
        ("quantize MODEL OUT --bpw 4 --size 1MB", "only one of"),
        ("quantize MODEL OUT --bpw 4 --no-compact", "need a compact"),
        ("quantize MODEL OUT --embeddings", "Add --compact"),
    ],
)
def test_refusals(wide_llama, compact_checkpoint, tiny_checkpoint, tmp_path, words, message):
    paths = {
        "MODEL": wide_llama,
        "COMPACT": compact_checkpoint,
        "PLAIN": tiny_checkpoint,
        "OUT": tmp_path / "o",
    }
    with pytest.raises(SystemExit, match=message):
        main([str(paths.get(word, word)) for word in words.split()])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("part", "place", "value"),
    [
        ("counts", 7, 0),
        ("counts", 0, 10**6),
        ("counts", 4, -1),
        ("row_scales", 1, np.nan),
        ("costs", 0, np.inf),
    ],
)
def test_damage_is_refused_before_any_kernel_runs(compact_checkpoint, tmp_path, part, place, value):
    folder = shutil.copytree(compact_checkpoint, tmp_path / "damaged")
    tensors = {name: tensor.copy() for name, tensor in load_tensors(folder).items()}
    tensors[f"{UP}_{part}"][0, place] = value
    save_file(tensors, folder / "model.safetensors")
    for read in (inspect, load, lambda path: export(path, tmp_path / "out", bpw=4)):
        with pytest.raises(AnyprecError, match=f"damaged: {UP}_{part}"):
            read(folder)


def test_a_value_that_is_not_finite_is_named(tmp_path):
    weight = normal(9000, 256)
    weight[4001, 7] = np.inf  # In a row that the sample passes over.
    with pytest.raises(AnyprecError, match=f"{UP} holds NaN"):
        compact(
            save_source(tmp_path / "source", {UP: weight}), tmp_path / "out", calibration="none"
        )


@pytest.mark.parametrize("calibration", ["builtin", "none"])
def test_excluding_either_copy_of_a_tied_table_copies_it(tmp_path, calibration):
    source = save_model(tmp_path / "source", tie_word_embeddings=True)
    with edit_tensors(source) as tensors:
        tensors["lm_head.weight"] = tensors[EMBEDDINGS].clone()
    options = {"compact": True, "dry_run": True, "calibration": calibration}
    for glob in ("lm_head", "*.embed_tokens"):
        planned = quantize(source, tmp_path / "out", exclude=glob, **options)
        assert len(planned.tensors) == 14 and planned.left_out == ["lm_head.weight"]


def test_sensitivities_that_lack_a_table_are_refused(wide_llama, tmp_path):
    calibrate(wide_llama, tmp_path / "tied", compact=True, **QUICK)
    untied = save_model(tmp_path / "untied", **SIZES)
    with pytest.raises(AnyprecError, match=r"has no lm_head\.weight of shape"):
        compact(untied, tmp_path / "out", importance=tmp_path / "tied")


def test_refining_the_tables_alone_is_refused(wide_llama, tmp_path):
    with pytest.raises(AnyprecError, match="improve only the blocks"):
        compact(wide_llama, tmp_path / "out", include="*.embed_tokens", distill=True, **QUICK)


def test_a_width_that_a_mix_lacks_points_to_bpw(compact_checkpoint, tmp_path):
    sized = export(compact_checkpoint, tmp_path / "sized", bpw=4)
    with pytest.raises(AnyprecError, match=r"Only some rows have 5 bits.*--bpw (4|3\.9\d)\.$"):
        export(sized, tmp_path / "out", bits=5)
    with pytest.raises(AnyprecError, match=r"Only some rows have 3 bits.*--bpw 3\.$"):
        chat(sized, bits=3)
    with pytest.raises(AnyprecError, match="bpw must be from"):
        export(sized, tmp_path / "out", bpw=1e308)


def test_a_very_narrow_model_gets_a_short_table_of_sizes_that_differ(tmp_path, capsys):
    source = save_model(tmp_path / "source", hidden_size=8, intermediate_size=12)
    run(["quantize", str(source), str(tmp_path / "out"), "--compact", "--dry-run"])
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if line.endswith("B")]
    assert 5 < len({row[1] for row in rows}) == len(rows) < 20


def test_a_file_of_one_size_offers_no_smaller(wide_llama, tmp_path, capsys):
    words = ["quantize", str(wide_llama), str(tmp_path), "--compact", "--dry-run"]
    for bits, is_offered in ((2, False), (3, True)):
        run([*words, f"--parent-bits={bits}"])
        assert ("smaller size" in capsys.readouterr().out) == is_offered
