"""Constrain an answer to its grammar while it is decoded, with llguidance."""

import json
import re
import threading
from collections.abc import Collection, Container
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from anyprec_quant.chats.answer_formats import AnswerConstraints, AnswerPlan
from anyprec_quant.chats.grammars import write_grammar
from anyprec_quant.chats.prompts import Prompt
from anyprec_quant.chats.schemas import Schema, outline_of
from anyprec_quant.chats.templates import template_of
from anyprec_quant.errors import AnyprecError, first_line

# llguidance recurses along a chain of rules, and ends the process if a usual stack is too short.
_STACK_BYTES = 2**27
_STACK_LOCK = threading.Lock()
# Each optional property takes four parser items. llguidance's limit on a step's work still holds.
_MAX_ROW_ITEMS = 50_000


class SchemaTooComplex(AnyprecError):
    """The error for a schema that compiled, but exceeded a limit of llguidance mid-answer."""


class GrammarConstraint:
    """A `Constraint` for one sequence. Once the grammar is complete, only an end token is left."""

    def __init__(self, matcher: Any) -> None:
        self._matcher = matcher

    def copy(self) -> "GrammarConstraint":
        return GrammarConstraint(self._matcher.deep_copy())

    def restrict(self, scores: np.ndarray) -> None:
        mask = np.frombuffer(self._matcher.compute_bitmask(), np.uint8)
        self._check()
        allowed = np.unpackbits(mask, count=len(scores), bitorder="little")
        np.putmask(scores, allowed == 0, -np.inf)

    def accept(self, token: int) -> None:
        self._matcher.consume_token(token)
        self._check()

    def _check(self) -> None:
        if self._matcher.is_error():
            raise SchemaTooComplex(
                f"The schema is too complex to follow ({_cause(self._matcher)}). Simplify it."
            )


class GrammarCompiler:
    """A thread-safe compiler of grammars. Its first use indexes the vocabulary, holding the GIL."""

    def __init__(self, tokenizer: Any, vocabulary: int, end_tokens: Collection[int]) -> None:
        self._tokenizer = tokenizer
        self._vocabulary = vocabulary
        self._end_tokens = end_tokens
        self._ll_tokenizer: Any = None
        self._lock = threading.Lock()

    def compile(self, prompt: Prompt) -> GrammarConstraint | None:
        """Return the constraint for a prompt's answer, or None if the answer needs no grammar."""
        if not prompt.plan.demands.needs_grammar:
            return None
        with self._lock:
            self._ll_tokenizer = self._ll_tokenizer or self._make_ll_tokenizer()
        with ThreadPoolExecutor(1) as deep_thread:
            with _STACK_LOCK:  # The size is a setting of the process, read as a thread starts.
                default_size = threading.stack_size(_STACK_BYTES)
                try:
                    compiling = deep_thread.submit(self._compile_leniently, prompt.plan)
                finally:
                    threading.stack_size(default_size)
            return compiling.result()

    def _compile_leniently(self, plan: AnswerPlan) -> GrammarConstraint:
        """Compile a plan. A loose tool's schema that cannot be enforced becomes its outline."""
        try:
            return self._compile(plan)
        except AnyprecError:
            demands = plan.demands
            loose = {name: self._enforceable(plan, name) for name in demands.loose}
        return self._compile(replace(plan, demands=replace(demands, tools=demands.tools | loose)))

    def _enforceable(self, plan: AnswerPlan, name: str) -> Schema:
        schema = plan.demands.tools[name]
        alone = AnswerConstraints({name: schema}, must_call=True, loose=frozenset([name]))
        try:
            self._compile(replace(plan, demands=alone))
        except AnyprecError:
            return outline_of(schema)
        return schema

    def _compile(self, plan: AnswerPlan) -> GrammarConstraint:
        import llguidance

        grammar = write_grammar(plan)
        limits = llguidance.LLParserLimits(max_items_in_row=_MAX_ROW_ITEMS, verbose_errors=False)
        matcher = llguidance.LLMatcher(self._ll_tokenizer, grammar, log_level=0, limits=limits)
        matcher.compute_bitmask()
        if matcher.is_error():
            raise AnyprecError(f"The schema cannot be enforced ({_cause(matcher)}). Change it.")
        return GrammarConstraint(matcher)

    def _make_ll_tokenizer(self) -> Any:
        import llguidance

        template = template_of(self._tokenizer)
        ends = [*self._end_tokens, *template.end_tokens]
        ends = sorted({token for token in ends if token < self._vocabulary})
        try:
            if not hasattr(self._tokenizer, "backend_tokenizer"):
                raise ValueError("it has no tokenizer.json")
            if not ends:
                raise ValueError("it has no end token")
            described = _with_special(self._tokenizer.backend_tokenizer, template.controls.texts)
            size = max(self._vocabulary, len(self._tokenizer))
            return llguidance.LLTokenizer(described, n_vocab=size, eos_token=ends)
        except ValueError as error:
            raise AnyprecError(
                f"No schema can be enforced with this model's tokenizer ({first_line(error)}). "
                "Leave out the schema, and let the model choose its tool calls."
            ) from None


def _with_special(backend: Any, tokens: Container[int]) -> str:
    """Return tokenizer.json with these added tokens made special.

    It edits the text, since copying the tokenizer to change it takes seconds.
    """
    before, key, rest = backend.to_str().partition('"added_tokens":')
    added, end = json.JSONDecoder().raw_decode(rest)
    added = [token | {"special": True} if token["id"] in tokens else token for token in added]
    return before + key + json.dumps(added) + rest[end:]


def _cause(matcher: Any) -> str:
    """Return llguidance's error in one line, without its place in a grammar that no user sees."""
    error = matcher.get_error().strip()
    if found := re.search(r"(?s)regex parse error:\s+([^\n]*).*?\nerror: ([^\n]*)", error):
        return f"in the pattern {found[1][:100]}, {found[2]}"
    line = error.partition("\n")[0]
    return line.rpartition("failed to compile JSON schema: ")[2][:300]
