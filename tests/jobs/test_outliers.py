"""Massive activations, super weights and outlier columns leave no floor under the error."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from compact_support import compact, settings
from handmade import UP, normal, save_source
from planted import KINDS, MLP, NEURON, save_planted
from safetensors.torch import load_file, save_file
from tiny import byte_tokenizer

from anyprec_quant import calibrate, evaluate, quantize
from anyprec_quant.formats.compact import encoder as recipe
from anyprec_quant.formats.opening import open_checkpoint
from anyprec_quant.formats.restored import restore
from anyprec_quant.jobs.checking import check_text
from anyprec_quant.precision import Precision
from anyprec_quant.quality.metrics import output_errors
from anyprec_quant.source.model.streaming import StreamedModel
from anyprec_quant.source.source import open_source

QUICK = {"samples": 3, "seq_len": 128, "check": False}
UNSEEN = check_text()[380:560]  # It has the trigger.


@pytest.fixture(scope="module", params=KINDS)
def source(request, tmp_path_factory):
    return save_planted(tmp_path_factory.mktemp("planted") / "source", request.param)


@pytest.fixture(scope="module")
def calibrated(source):
    return compact(source, source.with_name("calibrated"), **QUICK)


@pytest.fixture(scope="module", autouse=True)
def sampled_as_a_large_matrix_is():
    """The codebooks come from every eighth row, and none of those has a planted weight."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(recipe, "SAMPLED_WEIGHTS", 1 << 17)
        patch.setattr(recipe, "LEAST_SAMPLED_ROWS", 32)
        yield


def kls(checkpoint, source, **sizes):
    widths = evaluate(checkpoint, reference=source, text=[UNSEEN, f"<s>{UNSEEN}"], **sizes).widths
    return [width.kl.value for width in widths]


def errors(checkpoint, source, bits, text):
    quantized = restore(open_checkpoint(checkpoint), Precision(bits), threads=1)
    models = (StreamedModel(model, exact=True) for model in (open_source(source), quantized))
    return output_errors(*models, torch.tensor(byte_tokenizer().encode(text)))


def test_every_bit_helps_every_matrix_and_the_model(source, calibrated):
    for name, record in settings(calibrated)["tensors"].items():
        by_width = list(record["errors"].values())
        assert all(wider < 0.7 * narrower for narrower, wider in pairwise(by_width)), name
    found = kls(calibrated, source, bits=[3, 4, 5, 6, 7, 8])
    assert all(wider < 0.5 * narrower for narrower, wider in pairwise(found)), found


def test_no_matrix_is_worse_for_being_calibrated(source, calibrated):
    blind = compact(source, source.with_name("blind"), calibration="none")
    for bits, text in ((4, UNSEEN), (8, UNSEEN), (8, f"<s>user\n{UNSEEN}</s>")):
        ours, theirs = (errors(each, source, bits, text) for each in (calibrated, blind))
        ratios = {name: ours[name] / theirs[name] for name in ours if ".layers." in name}
        assert len(ratios) == 14 and max(ratios.values()) < 1.25, (bits, ratios)
        assert np.median(list(ratios.values())) < 1


@pytest.mark.parametrize(
    "options",
    [{"method": "fisher"}, {"refine": True, "distill": True}],
    ids=["fisher", "both stages"],
)
def test_the_other_plain_recipes_have_no_floor_either(tmp_path, options):
    # Narrower than the others, since refining takes time by the square of the columns.
    source = save_planted(tmp_path / "source", "super_weights", intermediate_size=1024)
    text = [f"Is it {word}? It is {word}, and so is the next one." for word in ("red", "far") * 4]
    only = {"include": "*.0.mlp.down_proj", "calibration": text, "check": False}
    quantize(source, tmp_path / "out", workers=1, **only, **options)
    found = kls(tmp_path / "out", source, bits=[4, 6, 8])
    assert all(wider < 0.25 * narrower for narrower, wider in pairwise(found)), found


def test_a_weight_that_is_most_of_a_long_row_leaves_no_floor(tmp_path):
    """In a short row, a block's scale can reach it. Here the row's own scale has to."""
    weight = normal(64, 32_768)
    weight[9] *= 0.01  # A row that the sample passes over.
    weight[9, NEURON] = 0.2
    source = save_source(tmp_path / "source", {UP: weight})
    checkpoint = open_checkpoint(compact(source, tmp_path / "out", calibration="none"))
    mixes = (checkpoint.choose(Precision(bits)) for bits in range(3, 9))
    rows = (checkpoint.dequantize(UP, mix[UP])[9] for mix in mixes)
    found = [np.linalg.norm(row - weight[9].astype(np.float32)) for row in rows]
    assert all(wider < 0.7 * narrower for narrower, wider in pairwise(found)), found


@pytest.mark.parametrize("source", ["super_weights"], indirect=True)
def test_importances_that_one_column_drowns_leave_no_floor(source, tmp_path):
    """Release 0.2.0 saved such files, as it counted a massive token many times over.

    Those of SmolLM2-1.7B have a column at a million times the median, nearly all in one direction.
    """
    name = f"{MLP}.down_proj.weight"
    calibrate(source, tmp_path / "saved", compact=True, samples=2, seq_len=128)
    saved = {key: tensor.float() for key, tensor in load_file(tmp_path / "saved").items()}
    columns = saved[name]
    directions = saved[f"{name}_directions"]
    columns[NEURON] = 1e6 * columns.median()
    directions = directions.roll(1, dims=0)  # The massive token is the first direction.
    directions[0] = 0
    directions[:, NEURON] = 0
    directions[0, NEURON] = (0.96 * columns[NEURON]).sqrt()
    directions /= columns.mean().sqrt()
    columns /= columns.mean()
    saved[f"{name}_directions"] = directions.bfloat16()
    save_file(saved, tmp_path / "drowned")

    only = {"include": name, "check": False}
    drowned = compact(source, tmp_path / "out", importance=tmp_path / "drowned", **only)
    blind = compact(source, tmp_path / "blind", calibration="none", **only)
    found = kls(drowned, source, bits=[4, 6, 8])
    # A few tokens decide each figure, so one step may gain little if the two together gain much.
    assert all(wider < 0.5 * narrower for narrower, wider in pairwise(found)), found
    assert found[-1] < 0.2**2 * found[0], found
    ours, theirs = (errors(each, source, 8, UNSEEN)[name] for each in (drowned, blind))
    assert ours < 5 * theirs, (ours, theirs)
