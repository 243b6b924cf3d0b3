"""The fields of an error, by which a caller words it for its own users."""

import pickle

import pytest
from handmade import save_source

from anyprec_quant import AnyprecError
from anyprec_quant.errors import BadArgument, BadPrecision, NonFiniteWeights, UnknownArchitecture
from anyprec_quant.formats.gguf.tokenizer.metadata import tokenizer_metadata
from anyprec_quant.source.model.pretrained import load_config
from anyprec_quant.source.source import open_source


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (AnyprecError("It costs $5. Pay."), "It costs $5. Pay."),
        (UnknownArchitecture("It is new.", "Upgrade", "wait"), "It is new. Upgrade, or wait."),
        (NonFiniteWeights(), ""),
        (BadArgument("seed_bits", "must be 2."), "seed_bits must be 2."),
        (BadPrecision("Use $bpw 3.5, not $bits."), "Use --bpw 3.5, not --bits."),
    ],
)
def test_an_error_comes_back_whole_from_a_worker(error, message):
    received = pickle.loads(pickle.dumps(error))
    assert (type(received), str(received), vars(received)) == (type(error), message, vars(error))


def test_gguf_is_not_advised_to_skip_calibration(tmp_path):
    folder = save_source(tmp_path / "model")
    (folder / "config.json").write_text('{"model_type": "unheard_of"}')
    with pytest.raises(UnknownArchitecture, match=r"Upgrade transformers, or .*--calibration none"):
        load_config(folder)
    with pytest.raises(UnknownArchitecture, match=r"Upgrade transformers\.$"):
        tokenizer_metadata(open_source(folder), 256, trust_remote_code=False)
