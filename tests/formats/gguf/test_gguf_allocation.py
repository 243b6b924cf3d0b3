"""The choice of types, against trying every set of them."""

from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from anyprec_quant.formats.gguf.allocation import (
    LEAST_FILL,
    MOST_SURCHARGE,
    TypeOffer,
    allocate,
    choose_types,
)
from anyprec_quant.formats.gguf.contents import Contents, GgufMatrix, uint32
from anyprec_quant.formats.gguf.type_profiles import PROFILES, SpeedLimit, usual_error
from anyprec_quant.formats.gguf.writing import TensorInfo
from anyprec_quant.kernels.ggml.types import BLOCK_TYPES

BITS = {"narrow": 3, "middling": 5, "wide": 8}
tensors = st.lists(st.tuples(st.integers(1, 400), st.floats(0.01, 100)), min_size=1, max_size=6)


def offers_of(tensors, unit=1):
    return {
        str(number): {name: TypeOffer(unit * size * b, cost / 4**b) for name, b in BITS.items()}
        for number, (size, cost) in enumerate(tensors)
    }


def total(chosen):
    return TypeOffer(*map(sum, zip(*chosen, strict=True)))


def choose(offers, share):
    ends = [total(end(own.values()) for own in offers.values()).nbytes for end in (min, max)]
    budget = int(ends[0] + share * (ends[1] - ends[0]))
    types = choose_types(offers, budget)
    return budget, total(offers[name][kind] for name, kind in types.items())


@given(tensors=tensors, share=st.floats(0, 1.1))
def test_it_is_the_cheapest_set_that_fits_with_a_surcharge_on_an_empty_one(tensors, share):
    offers = offers_of(tensors)
    budget, found = choose(offers, share)
    every = map(total, product(*(own.values() for own in offers.values())))

    def charged(each):
        return each.cost * (1 if each.nbytes >= LEAST_FILL * budget else MOST_SURCHARGE)

    assert found.nbytes <= budget
    assert charged(found) == pytest.approx(min(charged(e) for e in every if e.nbytes <= budget))


def test_the_budget_is_not_filled_at_any_cost():
    offers = {
        "table": {"narrow": TypeOffer(100, 1.0), "wide": TypeOffer(150, 0.9)},
        "rest": {"narrow": TypeOffer(50, 10.0), "wide": TypeOffer(90, 0.1)},
    }
    assert choose_types(offers, 200) == {"table": "narrow", "rest": "wide"}
    assert choose_types(offers, 200, least=194) == {"table": "wide", "rest": "narrow"}
    assert choose_types(offers, 199, least=194) == {"table": "narrow", "rest": "wide"}


@settings(max_examples=15)
@given(share=st.floats(0, 1), unit=st.integers(10**4, 10**7))
def test_a_large_model_is_never_over_and_within_two_percent(share, unit):
    offers = offers_of([(1 + number % 7, 1.1**number) for number in range(40)], unit)
    budget, found = choose(offers, share)
    assert 0.98 * budget <= found.nbytes <= budget


SHAPE = (64, 256)
RELATIVE_ERRORS = {"Q3_K": 16, "Q5_K": 1, "Q6_K": 0.25}


def allocated(sensitivities, at_size_of, **more):
    matrices = {name: GgufMatrix(name, SHAPE, ()) for name in sensitivities}
    costs = {
        name: {kind: sensitivity * error for kind, error in RELATIVE_ERRORS.items()}
        for name, sensitivity in sensitivities.items()
    }
    budget = sum(TensorInfo(kind, SHAPE).padded_bytes for kind in at_size_of)
    return list(allocate(matrices, costs, budget, **more).values())


@pytest.mark.parametrize("suffix", ["", "_exps", "_shexp"])
def test_gate_and_up_have_one_type_unless_that_costs_much(suffix):
    def types(first, gate_sensitivity):
        names = [f"blk.{block}.{role}{suffix}.weight" for block in (0, 1) for role in first]
        sensitivities = dict(zip(names, [gate_sensitivity, 1, gate_sensitivity, 0.9], strict=True))
        return allocated(sensitivities, ["Q5_K", "Q6_K"] * 2)

    assert types(["ffn_down", "ffn_up"], 1.3) == ["Q6_K", "Q5_K", "Q6_K", "Q5_K"]
    assert types(["ffn_gate", "ffn_up"], 1.3) == ["Q6_K", "Q6_K", "Q5_K", "Q5_K"]
    assert types(["ffn_gate", "ffn_up"], 10) == ["Q6_K", "Q5_K", "Q6_K", "Q5_K"]


@pytest.mark.parametrize("kind", ["BF16", "Q2_K", "Q5_0"])
def test_the_rest_of_the_size_is_spent_round_a_fixed_type(kind):
    sensitivities = {"blk.0.ffn_gate.weight": 1, "blk.0.ffn_up.weight": 1, "output.weight": 5}
    expected = [kind, "Q5_K", "Q6_K"]
    assert allocated(sensitivities, expected, fixed={"blk.0.ffn_gate.weight": kind}) == expected


def test_slow_types_are_taken_only_as_far_as_the_stock_file_is_slow():
    assert PROFILES.keys() == BLOCK_TYPES.keys()
    matrices = [GgufMatrix(f"blk.{n}.ffn_down.weight", SHAPE, ()) for n in range(60)]
    by_name = {matrix.name: matrix for matrix in matrices}
    costs = {
        name: {kind: 1.02**number * usual_error(kind) for kind in PROFILES}
        for number, name in enumerate(by_name)
    }
    budget = len(matrices) * TensorInfo("Q3_K", SHAPE).padded_bytes

    def time_beside(stock):
        contents = Contents("llama", {}, matrices, [], [])
        speed = SpeedLimit.near(dict.fromkeys(by_name, stock), contents, growth=1)
        types = allocate(by_name, costs, budget, speed=speed)
        return sum(PROFILES[kind].time for kind in types.values()) / len(types)

    assert time_beside("Q3_K") < 1.1 * PROFILES["Q3_K"].time
    assert time_beside("IQ3_S") > 1.5 * PROFILES["Q3_K"].time


def test_only_what_a_token_multiplies_takes_time():
    shapes = {
        "token_embd.weight": SHAPE,
        "output.weight": SHAPE,
        "blk.0.ffn_up_exps.weight": (8, *SHAPE),
    }
    matrices = [GgufMatrix(name, shape, ()) for name, shape in shapes.items()]
    metadata = {"llama.expert_count": uint32(8), "llama.expert_used_count": uint32(2)}
    contents = Contents("llama", metadata, matrices, [], [])
    speed = SpeedLimit.near(dict.fromkeys(shapes, "Q4_K"), contents, growth=1)
    table, head, experts = (speed.share(name, "Q4_K") for name in shapes)
    assert (table, experts) == (0, pytest.approx(2 * head))
