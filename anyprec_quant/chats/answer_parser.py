"""Split an answer into its reasoning, its content and its tool calls, while it arrives.

`AnswerParser` hands each call to a `_CallParser`, and both consume the text through one `_Scanner`.
Their methods are generators, which yield while they need more text. None decides anything that
more text could change, so the way in which a text is cut never matters.
"""

import ast
import json
import re
from collections.abc import Callable, Collection, Generator, Hashable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar

import regex

from .answer_formats import (
    CALL_ID,
    CALL_INDEX,
    CALL_NAME,
    TAG,
    AnswerConstraints,
    AnswerPlan,
    ArgumentTags,
    CallFormat,
    Delimiters,
    Phase,
    lexemes,
)
from .control_tokens import TOKEN, ControlTokens, any_of, tokens_in
from .schemas import Schema, is_bare_string, properties_of, types_of

_VARIABLES = {CALL_ID: r"[\w.:-]{1,64}", CALL_INDEX: r"\d{1,4}", CALL_NAME: r"[\w.-]{1,128}"}
_PIECE = regex.compile(rf"{TOKEN}|\\[^\ud800-\udbff]|.", regex.DOTALL)
# Models add and rename these members of a call, whatever their template writes.
_TYPE = r'(?:"type"\s*:\s*"function"\s*,\s*)?'
_ID = r'(?:,\s*"id"\s*:\s*"[\w-]{0,64}")?'
_ARGUMENTS = "(?:arguments|parameters)"
_KEY = r"[\w.$-]{1,128}"

_Result = TypeVar("_Result")
# A generator that yields while it needs more text, and then returns its result.
_Waiting = Generator[None, None, _Result]
_Patterns = Mapping[Any, regex.Pattern]
_Emit = Callable[[str], object]
Kind = Literal["reasoning", "content", "call", "arguments"]


class Delta(NamedTuple):
    """A piece of an answer. A "call" has a function's name, and its "arguments" follow."""

    kind: Kind
    text: str


class AnswerParser:
    """A streaming parser of symbolic text. It drops `lstrip_chars` from the content's start."""

    def __init__(
        self,
        plan: AnswerPlan,
        controls: ControlTokens,
        on_delta: Callable[[Delta], object],
        lstrip_chars: str = "",
    ) -> None:
        self.is_done = False
        """Whether nothing more may come, as after the only call that was allowed."""
        self._plan = plan
        self._controls = controls
        self._on_delta = on_delta
        self._lstrip_chars = lstrip_chars
        self._scanner = _Scanner()
        self._steps = self._parse(*self._patterns())

    def add(self, symbolic: str) -> None:
        """Take more text, and pass to `on_delta` what is now certain."""
        self._scanner.text += symbolic
        next(self._steps, None)

    def close(self) -> None:
        """End the text, and pass on what was held back."""
        self._scanner.is_closed = True
        next(self._steps, None)

    def _parse(self, at_start: _Patterns, anywhere: _Patterns) -> _Waiting[None]:
        scanner = self._scanner
        phase = self._plan.phase
        step: Any = "reasoning" if phase is Phase.REASONING else None
        found = None
        if phase in (Phase.START, Phase.AFTER_REASONING):
            found = yield from scanner.accept(at_start)
            step = found and found.key
        if step is None:
            yield from scanner.skip(self._lstrip_chars)
        while True:
            if step == "reasoning":
                yield from self._reasoning(self._plan.format.reasoning or Delimiters())
                found = yield from scanner.accept(at_start)
            else:
                if isinstance(step, _CallParser) and found:
                    yield from step.parse(found)
                    if not self._plan.demands.may_call_several:
                        self.is_done = True
                        return
                if step is not None:
                    yield from scanner.skip()
                found = yield from scanner.until(anywhere, partial(self._show, "content"))
                if found is None:
                    return
            step = found.key if found else "content"

    def _reasoning(self, delimiters: Delimiters) -> _Waiting[None]:
        yield from self._scanner.skip()
        closing = {"end": _compile(_regex_of(delimiters.closing))}
        yield from self._scanner.until(closing, partial(self._show, "reasoning"))

    def _patterns(self) -> tuple[_Patterns, _Patterns]:
        """Return patterns for the delimiters that may begin an answer, and for those within it."""
        format = self._plan.format
        demands = self._plan.demands
        delimiters = [format.content.opening, format.content.closing, *format.other_openings]
        named: dict[Any, str] = dict(enumerate(delimiters))
        if format.reasoning:
            named["reasoning"] = format.reasoning.opening
        parsers = [
            _CallParser(each, demands, self._scanner, self._controls, self._emit)
            for each in (format.calls if demands.tools else ())
        ]
        calls = {parser: parser.opening for parser in parsers}
        others = {
            key: _compile(_regex_of(delimiter)) for key, delimiter in named.items() if delimiter
        }
        # Within content, a delimiter with no control token may be a mere quotation. So may the one
        # that opens reasoning, if content has no opening of its own.
        inner = {key: others[key] for key in others if tokens_in(named[key])}
        if not format.content.opening:
            inner.pop("reasoning", None)
        return calls | others, inner if demands.schema is not None else calls | inner

    def _show(self, kind: Kind, symbolic: str) -> None:
        self._emit(kind, self._controls.visible(symbolic))

    def _emit(self, kind: Kind, text: str) -> None:
        if text:
            self._on_delta(Delta(kind, text))


class _Found(NamedTuple):
    """A match, with the key of the pattern that made it."""

    key: Hashable
    match: regex.Match


class _Scanner:
    """A reader of symbolic text that is still arriving."""

    def __init__(self) -> None:
        self.text = ""
        """The text that has arrived and is not yet consumed."""
        self.is_closed = False

    def accept(self, patterns: _Patterns, allow_truncated: bool = False) -> _Waiting[_Found | None]:
        """Consume and return the first pattern that matches next, after any whitespace, or None.

        With `allow_truncated`, a partial match at the very end of the text is dropped.
        """
        while True:
            start = len(self.text) - len(self.text.lstrip())
            found = self._match(patterns, start, allow_truncated or not self.is_closed)
            if found is None:
                return None
            if not found.match.partial:
                self.text = self.text[found.match.end() :]
                return found
            if self.is_closed:
                self.text = ""
                return None
            yield

    def until(
        self, patterns: _Patterns, emit: _Emit, strip: bool = True
    ) -> _Waiting[_Found | None]:
        """Emit the text before the first match, then consume and return that. None if none comes.

        With `strip`, the whitespace before a delimiter is dropped.
        """
        while True:
            places = range(len(self.text) if patterns else 0)
            matches = (self._match(patterns, place, not self.is_closed) for place in places)
            found = next(filter(None, matches), None)
            before = self.text[: found.match.start()] if found else self.text
            if strip and patterns and (found or not self.is_closed):
                before = before.rstrip()
            emit(before)
            if found and not found.match.partial:
                self.text = self.text[found.match.end() :]
                return found
            self.text = self.text[len(before) :]
            if self.is_closed:
                return None
            yield

    def skip(self, characters: str | None = None) -> _Waiting[None]:
        """Drop leading `characters`, or by default leading whitespace."""
        while True:
            self.text = self.text.lstrip(characters)
            if self.text or self.is_closed:
                return
            yield

    def literal(self, quotes: Collection[str], emit: _Emit) -> _Waiting[bool]:
        """Emit one JSON or Python literal, and tell whether it was complete."""
        depth = 0
        quote = None
        while True:
            taken = 0
            is_complete = False
            for piece in _PIECE.findall(self.text):
                if piece == "\\" and taken + 1 == len(self.text) and not self.is_closed:
                    break
                if quote is None and depth == 0 and piece in ",)]}":
                    is_complete = True
                    break
                taken += len(piece)
                if quote is not None:
                    quote = None if piece == quote else quote
                    if is_complete := quote is None and depth == 0:
                        break
                elif piece in quotes:
                    quote = piece
                elif piece in "([{":
                    depth += 1
                elif piece in ")]}":
                    depth -= 1
                    if is_complete := depth == 0:
                        break
            emit(self.text[:taken])
            self.text = self.text[taken:]
            if is_complete or self.is_closed:
                return is_complete
            yield

    def _match(self, patterns: _Patterns, place: int, partial: bool) -> _Found | None:
        for key, pattern in patterns.items():
            if match := pattern.match(self.text, place, partial=partial):
                return _Found(key, match)
        return None


class _CallParser:
    """A parser of one call format. It emits "call" with a name, then "arguments" with JSON text."""

    def __init__(
        self,
        format: CallFormat,
        demands: AnswerConstraints,
        scanner: _Scanner,
        controls: ControlTokens,
        emit: Callable[[Any, str], object],
    ) -> None:
        self._format = format
        self._demands = demands
        self._scanner = scanner
        self._controls = controls
        self._emit = emit
        self.opening = self._header(format.opening)
        """The pattern that matches the first call, up to its arguments."""
        extra = "" if format.tags else _ID
        self._ends = {}
        if format.between is not None:
            self._ends["call"] = self._header(format.between, extra)
        if format.closing.strip():
            self._ends["end"] = _compile(extra, _regex_of(format.closing))

    def parse(self, header: _Found) -> _Waiting[None]:
        """Parse the call whose header `opening` matched, and the calls that follow it."""
        found: _Found | None = header
        while found and found.key != "end":
            name = found.match["name"]
            self._emit("call", name)
            if tags := self._format.tags:
                found = yield from self._tagged(tags, self._demands.tools.get(name, {}))
            else:
                yield from self._scanner.literal('"', self._emit_json)
                if self._demands.may_call_several:
                    found = yield from self._scanner.accept(self._ends, allow_truncated=True)
            if not self._demands.may_call_several:
                return

    def _header(self, before: str, extra: str = "") -> regex.Pattern:
        name_key = _regex_of('"name"')
        start = _regex_of(before).replace(name_key, _TYPE + name_key)
        # After a tag, even a made-up name is a call. Without one, it is more likely just JSON.
        is_tagged = re.search(TAG, self._format.opening)
        names = r"[\w.-]{1,128}" if is_tagged else any_of(self._demands.tools)
        name = rf"(?P<name>{names})(?=[^\w.-])"
        middle = re.sub(_ARGUMENTS, _ARGUMENTS, _regex_of(self._format.middle))
        return _compile(extra, start, name, middle, "" if self._format.tags else r"(?=\{)")

    def _emit_json(self, symbolic: str) -> None:
        self._emit("arguments", self._controls.visible(symbolic))

    def _tagged(self, tags: ArgumentTags, schema: Schema) -> _Waiting[_Found | None]:
        """Emit tagged arguments as one JSON object, and return the match that followed them."""
        properties = properties_of(schema)
        self._emit("arguments", "{")
        before = tags.first
        comma = ""
        while True:
            patterns = {**_keys(tags, before, properties), **self._ends}
            found = yield from self._scanner.accept(patterns, allow_truncated=True)
            if found is None or found.key in self._ends:
                self._emit("arguments", "}")
                return found
            key = found.match["key"]
            pieces: list[str] = []
            if tags.value.closing:
                is_json = self._demands.needs_grammar and not is_bare_string(properties.get(key))
                is_complete = yield from self._enclosed(tags.value.closing, is_json, pieces.append)
                text = _unpad(self._controls.visible("".join(pieces)), tags)
                value = text if found.key == "string" else _typed(text, properties.get(key))
            else:
                quotes = ['"', "'", tags.string.closing]
                is_complete = yield from self._scanner.literal(quotes, pieces.append)
                value = self._from_literal("".join(pieces).strip(), tags.string.closing)
            if not is_complete:
                return None
            self._emit("arguments", comma + json.dumps({key: value}, ensure_ascii=False)[1:-1])
            before = tags.separator
            comma = ", "

    def _enclosed(self, closing: str, is_json: bool, emit: _Emit) -> _Waiting[bool]:
        """Emit a value up to a closing tag outside JSON strings, and tell whether that came."""
        if is_json:
            yield from self._scanner.skip()
            if self._scanner.text.startswith(('"', "[", "{")):
                yield from self._scanner.literal('"', emit)
        patterns = {"end": _compile(_regex_of(closing))}
        return (yield from self._scanner.until(patterns, emit, strip=False)) is not None

    def _from_literal(self, symbolic: str, quote: str) -> Any:
        """Parse a literal. If a token is the quote (Gemma 4), keys are bare and nothing escaped."""
        visible = self._controls.visible
        parts = symbolic.split(quote) if tokens_in(quote) else [symbolic]
        as_json = "".join(
            json.dumps(visible(part))
            if index % 2
            else re.sub(rf"(?<=[{{,])\s*({_KEY})\s*:", r'"\1":', visible(part))
            for index, part in enumerate(parts)
        )
        text = visible(symbolic)
        return _load([as_json] if parts[1:] else [text, as_json, text.replace("\n", r"\n")], text)


def _regex_of(delimiter: str) -> str:
    """Return a regex for a delimiter with any whitespace, and with or without a call's id."""
    parts: list[str] = []
    for lexeme in lexemes(delimiter):
        if lexeme == CALL_ID and parts and regex.fullmatch(TOKEN, parts[-1]):
            parts[-1] = f"(?:{parts[-1]}{_VARIABLES[lexeme]})?"
        elif not lexeme.isspace():
            parts.append(_VARIABLES.get(lexeme) or regex.escape(lexeme))
    return r"\s*".join(parts)


def _compile(*expressions: str) -> regex.Pattern:
    """Compile a pattern for the expressions in order, with any whitespace between them."""
    return regex.compile(r"\s*".join(filter(None, expressions)))


def _keys(tags: ArgumentTags, before: str, properties: Iterable[str]) -> _Patterns:
    key = f"(?P<key>{any_of(properties)}|{_KEY})"
    openings = {"value": tags.value.opening}
    if tags.value.closing and tags.string.opening != tags.value.opening:
        openings = {"string": tags.string.opening} | openings
    start = _regex_of(before)
    return {
        kind: _compile(start, key, _regex_of(delimiter)) for kind, delimiter in openings.items()
    }


def _unpad(text: str, tags: ArgumentTags) -> str:
    """Strip only the delimiters' own whitespace, since a value may have some too."""
    opening = tags.value.opening
    closing = tags.value.closing
    text = text.removeprefix(opening[len(opening.rstrip()) :])
    return text.removesuffix(closing[: -len(closing.lstrip())])


def _typed(text: str, schema: object) -> Any:
    """Convert the text between tags by its schema, which alone says whether 7 is a string."""
    if is_bare_string(schema):
        return text
    value = _load([text], text)
    types = types_of(schema)
    if types - {"null"} == {"string"} and not isinstance(value, str):
        return None if value is None and "null" in types else text
    return value


def _load(spellings: list[str], otherwise: str) -> Any:
    """Return the value of the first spelling that is valid JSON or Python, or else `otherwise`."""
    for text in spellings:
        for load in (json.loads, ast.literal_eval):
            with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                value = load(text.strip())
                json.dumps(value, allow_nan=False, ensure_ascii=False).encode()  # Else it is text.
                return value
    return otherwise
