"""Finding a file's rows in the original, after each kind of change that a converter makes."""

import ml_dtypes
import numpy as np
import pytest
from from_file_support import write_foreign
from safetensors.numpy import save_file

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.files.tensorfile import read_header
from anyprec_quant.formats.gguf.contents import Contents
from anyprec_quant.formats.gguf.from_file.describing import describe_file
from anyprec_quant.formats.gguf.from_file.matching import find_rows, groups_of
from anyprec_quant.formats.gguf.reading import open_gguf
from anyprec_quant.formats.gguf.restoring import restore_found
from anyprec_quant.source.source import Source


@pytest.fixture
def normal():
    """Values that bfloat16 holds, of which some are too small for float16 to hold exactly."""
    generator = np.random.default_rng(0)
    return lambda *shape: (
        generator.normal(0, 1e-3, shape).astype(ml_dtypes.bfloat16).astype(np.float32)
    )


@pytest.fixture
def match(tmp_path):
    """Returns the matrices, by name, and the original as `restore_found` rebuilds it."""

    def run(theirs, ours, kind="BF16", dtype=ml_dtypes.bfloat16, transposed=(), restored_from=None):
        path = tmp_path / "model.safetensors"
        save_file({name: np.ascontiguousarray(v, dtype) for name, v in theirs.items()}, path)
        original = Source(tmp_path, {}, read_header(path))
        matrices = {name: Matrix(v.shape, name in transposed) for name, v in theirs.items()}
        file = open_gguf(write_foreign(tmp_path / "a.gguf", "any", {}, ours, kind))
        found = find_rows(describe_file(file).matrices, groups_of(original, matrices))
        changed = restored_from or {name: 2 * values for name, values in ours.items()}
        file = open_gguf(write_foreign(tmp_path / "b.gguf", "any", {}, changed, "F32"))
        restored = restore_found(file, original, Contents("any", {}, found, [], []), 1)
        return {m.name: m for m in found}, {n: t.read() for n, t in restored.tensors.items()}

    return run


def owners(matrix):
    return [[(r.values.tensor.name, r.group, len(r)) for r in runs] for runs in matrix.originals]


def assert_all_doubled(restored, theirs):
    for name, values in theirs.items():
        np.testing.assert_array_equal(restored[name], 2 * values, name)


@pytest.mark.parametrize("kind", ["BF16", "F16", "F32"])
@pytest.mark.parametrize("dtype", [ml_dtypes.bfloat16, np.float16, np.float32])
def test_rows_are_found_whatever_the_two_dtypes(match, kind, dtype):
    values = np.random.default_rng(0).normal(0, 1e-3, (16, 32)).astype(dtype).astype(np.float32)
    found, _ = match({"a": values}, {"x.weight": values[::-1]}, kind, dtype)
    assert found["x.weight"].found[0][0].order.tolist() == list(range(16))[::-1]


def test_joined_split_stacked_and_transposed_matrices(match, normal):
    theirs = {"q": normal(8, 32), "k": normal(4, 32), "both": normal(3, 32, 10)}
    theirs |= {"e0": normal(6, 64), "e1": normal(6, 64)}
    ours = {
        "qk.weight": np.vstack([theirs["q"][::-1], theirs["k"]]),
        "gate.weight": theirs["both"].mT[:, 0::2],
        "up.weight": theirs["both"].mT[:, 1::2],
        "down.weight": np.stack([theirs["e0"], theirs["e1"]]),
    }
    found, restored = match(theirs, ours, transposed=["both"])
    assert owners(found["qk.weight"]) == [[("q", 0, 8), ("k", 0, 4)]]
    assert owners(found["up.weight"]) == [[("both", expert, 5)] for expert in range(3)]
    assert_all_doubled(restored, theirs)


def test_equal_rows_experts_and_layers_each_keep_their_own_place(match, normal):
    layer, other, expert = normal(8, 32), normal(8, 32), normal(4, 32)
    layer[[1, 5]] = other[[0, 2]] = 0
    layer[3] = layer[6]
    theirs = {"0.q": layer, "0.up": other, "1.q": layer, "1.stack": np.stack([expert] * 3)}
    theirs["1.zeros"] = np.zeros((5, 32), np.float32)
    names = {"blk.0.z.weight": "0.q", "blk.0.a.weight": "0.up", "blk.1.z.weight": "1.q"}
    names |= {"blk.1.exps.weight": "1.stack", "blk.1.zz.weight": "1.zeros"}
    ours = {name: theirs[own] for name, own in names.items()}
    marked = {name: normal(*values.shape) for name, values in ours.items()}
    _, restored = match(theirs, ours, restored_from=marked)
    for name, own in names.items():
        np.testing.assert_array_equal(restored[own], marked[name], name)


def test_permuted_columns_are_found_and_transposed_rows_are_not(match, normal):
    theirs = {"big": normal(200, 32), "out": normal(8, 64), "turned": normal(32, 32)}
    columns = np.random.default_rng(0).permutation(64)
    ours = {"big.weight": theirs["big"], "out.weight": theirs["out"][:, columns]}
    found, restored = match(theirs, ours | {"turned.weight": theirs["turned"].T})
    assert found["out.weight"].found[0][0].column_order.tolist() == columns.tolist()
    assert not found["turned.weight"].is_calibrated
    np.testing.assert_array_equal(restored.pop("turned"), theirs.pop("turned"))
    assert_all_doubled(restored, theirs)


@pytest.mark.parametrize("height", [14, 20])
def test_a_vocabulary_that_was_cut_or_padded(match, normal, height):
    table = normal(16, 32)
    ours = np.vstack([table, np.zeros((4, 32), np.float32)])[:height]
    found, restored = match({"table": table}, {"token_embd.weight": ours})
    assert owners(found["token_embd.weight"]) == [[("table", 0, height)]]
    np.testing.assert_array_equal(
        restored["table"], np.vstack([2 * table[:height], table[height:]])
    )


def test_a_tied_table_that_the_file_holds_twice_gets_a_head_of_its_own(match, normal):
    table = normal(16, 32)
    ours = {"output.weight": table, "token_embd.weight": table}
    changed = {"output.weight": 3 * table, "token_embd.weight": 2 * table}
    _, restored = match({"table": table}, ours, restored_from=changed)
    np.testing.assert_array_equal(restored["table"], 2 * table)
    np.testing.assert_array_equal(restored["lm_head.weight"], 3 * table)


@pytest.mark.parametrize("place", [np.s_[2], np.s_[1, 3]], ids=["an expert", "one row"])
def test_a_fine_tune_of_very_little_is_refused(match, normal, place):
    stack = normal(3, 8, 32)
    tuned = stack.copy()
    tuned[place] += 0.05 * normal(*tuned[place].shape)
    with pytest.raises(AnyprecError, match="another version"):
        match({"stack": stack}, {"exps.weight": tuned})


def test_a_tied_original_is_refused_for_a_file_with_a_head_of_its_own(match, normal):
    table = normal(16, 32)
    with pytest.raises(AnyprecError, match="head of its own"):
        match({"table": table}, {"token_embd.weight": table, "output.weight": normal(16, 32)})


def test_a_head_that_the_converter_rescaled_is_only_left_uncalibrated(match, normal):
    theirs = {"table": normal(16, 32), "head": normal(16, 32), "q": normal(16, 32)}
    ours = {"token_embd.weight": theirs["table"], "output.weight": 4 * theirs["head"]}
    found, _ = match(theirs, ours | {"q.weight": theirs["q"]})
    assert [name for name, matrix in found.items() if not matrix.is_calibrated] == ["output.weight"]
