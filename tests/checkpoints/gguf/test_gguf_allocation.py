"""The choice of types, against trying every set of them."""

from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from anyprec_quant.checkpoints.gguf.allocation import LEAST_FILL, TypeOffer, choose_types

BITS = {"narrow": 3, "middling": 5, "wide": 8}
tensors = st.lists(st.tuples(st.integers(1, 400), st.floats(0.01, 100)), min_size=1, max_size=6)


def offers_of(tensors, unit=1):
    return {
        str(number): {name: TypeOffer(unit * size * b, price / 4**b) for name, b in BITS.items()}
        for number, (size, price) in enumerate(tensors)
    }


def total(chosen):
    return TypeOffer(*map(sum, zip(*chosen, strict=True)))


def choose(offers, share):
    ends = [total(end(own.values()) for own in offers.values()).nbytes for end in (min, max)]
    budget = int(ends[0] + share * (ends[1] - ends[0]))
    types = choose_types(offers, budget)
    return budget, total(offers[name][kind] for name, kind in types.items())


@given(tensors=tensors, share=st.floats(0, 1.1))
def test_it_is_the_cheapest_set_that_fills_the_budget_or_else_the_fullest(tensors, share):
    offers = offers_of(tensors)
    budget, found = choose(offers, share)
    every = map(total, product(*(own.values() for own in offers.values())))
    fitting = [each for each in every if each.nbytes <= budget]
    least = min(max(fitting).nbytes, int(LEAST_FILL * budget))
    assert least <= found.nbytes <= budget
    assert found.cost == pytest.approx(min(each.cost for each in fitting if each.nbytes >= least))


@settings(max_examples=15)
@given(share=st.floats(0, 1), unit=st.integers(10**4, 10**7))
def test_a_large_model_is_never_over_and_within_two_percent(share, unit):
    offers = offers_of([(1 + number % 7, 1.1**number) for number in range(40)], unit)
    budget, found = choose(offers, share)
    assert 0.98 * budget <= found.nbytes <= budget
