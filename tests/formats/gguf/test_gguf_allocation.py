"""The choice of types, against trying every set of them."""

from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from anyprec_quant.formats.gguf.allocation import (
    LEAST_FILL,
    MOST_SURCHARGE,
    TypeOffer,
    choose_types,
)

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


@settings(max_examples=15)
@given(share=st.floats(0, 1), unit=st.integers(10**4, 10**7))
def test_a_large_model_is_never_over_and_within_two_percent(share, unit):
    offers = offers_of([(1 + number % 7, 1.1**number) for number in range(40)], unit)
    budget, found = choose(offers, share)
    assert 0.98 * budget <= found.nbytes <= budget
