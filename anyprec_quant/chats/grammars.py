"""Write the grammar of an answer, in llguidance's dialect of Lark.

An answer is any reasoning, and then content or tool calls. In the grammar, `"text"` is a literal,
`/text/` a regex, `<[7]>` the token of that number, and `%json {...}` any JSON that fits a schema.
If `[CALLS]` and `[ARGS]` are tokens 9 and 32, one required call of `get` or `put` is, in short:

    start: <[9]> rule_2
    rule_0: %json {the parameters of get}
    rule_1: %json {the parameters of put}
    rule_2: "get" <[32]> rule_0 | "put" <[32]> rule_1

A key or a value shares one literal with the delimiter after it. The lexer never backtracks, so with
two literals it could not end the value "a" by a newline while another value is "a\\nb".
"""

import json
import re
from typing import Any

from anyprec_quant.errors import AnyprecError

from .answer_formats import (
    CALL_ID,
    CALL_INDEX,
    CALL_NAME,
    TAG,
    AnswerPlan,
    ArgumentTags,
    CallFormat,
    Delimiters,
    Phase,
)
from .control_tokens import split_symbolic, tokens_in
from .schemas import ANNOTATIONS, Schema, is_bare_string, properties_of

_ANY_TEXT = "/(?s:.*)/"
_SPACE = r"/[ \n]{1,4}/?"
_VARIABLES = {
    CALL_ID: "/[A-Za-z0-9]{9}/",
    CALL_INDEX: "/[0-9]{1,3}/",
    CALL_NAME: "/[A-Za-z0-9_.-]{1,128}/",
}
_PLACEHOLDER = re.compile(f"([{''.join(_VARIABLES)}])")
# JSON must be on one line, since a model that may write whitespace may never stop.
_JSON_STYLE = {"whitespace_flexible": False, "item_separator": ", ?", "key_separator": ": ?"}
_OBJECT_KEYS = {"type", "properties", "required", "additionalProperties", "$defs", "definitions"}


def write_grammar(plan: AnswerPlan) -> str:
    """Return the grammar of all the answers that a plan allows."""
    return _GrammarWriter(plan).text()


class _GrammarWriter:
    """A writer of one grammar. Its methods return Lark expressions, and add the rules they need."""

    def __init__(self, plan: AnswerPlan) -> None:
        self._plan = plan
        self._rules: list[str] = []

    def text(self) -> str:
        """Return the whole grammar: the start rule, and then all the others."""
        start = f"start: {self._reasoning()} ({self._body()})"
        return "\n".join([start, *self._rules])

    def _reasoning(self) -> str:
        """Match what may come before the content: the reasoning that is left, and whitespace."""
        format = self._plan.format
        phase = self._plan.phase
        if phase is Phase.CONTENT:
            return ""
        if not (format.reasoning and format.is_reasoner) or phase is Phase.AFTER_REASONING:
            return _SPACE
        rest = f"{self._until(format.reasoning.closing)} {_SPACE}"
        if phase is Phase.REASONING:
            return rest
        return f"{_SPACE} ({_literal(format.reasoning.opening)} {rest})?"

    def _body(self) -> str:
        """Match the content or the tool calls, whichever the demands allow."""
        demands = self._plan.demands
        content = self._plan.format.content
        inner = _ANY_TEXT if demands.schema is None else self._json(demands.schema)
        closing = content.closing if tokens_in(content.closing) else ""
        text = f"{_literal(content.opening)} {inner} {_literal(closing)}"
        if not demands.tools:
            return text
        format = self._plan.format.calls[0]
        opening = format.opening.lstrip()
        calls = self._calls(format)
        if demands.must_call:
            return f"{_literal(opening)} {calls}"
        if demands.schema is not None or content.opening:
            return f"{text} | {_literal(opening)} {calls}"
        # Once the model has written the first tag of a call, it is held to the rest.
        tag = re.match(TAG, opening)
        trigger = tag[0] if tag else _PLACEHOLDER.split(opening)[0]
        return f"{text} | {self._until(trigger)} {_literal(opening[len(trigger) :])} {calls}"

    def _calls(self, format: CallFormat) -> str:
        """Match the calls after their opening, as in `get", "arguments": {...}}</tool_call>`."""
        demands = self._plan.demands
        choices = []
        for name, schema in demands.tools.items():
            header = _literal(name + format.middle.replace(CALL_NAME, name))
            schema = {"type": "object", **schema}
            if not properties_of(schema) and schema.keys() <= {"type", "properties", "required"}:
                schema.setdefault("additionalProperties", bool(schema.get("required")))
            if format.tags:
                choices.append(f"{header} {self._tagged(format.tags, name, schema)}")
            else:
                choices.append(f"{header} {self._json(schema, name in demands.loose)}")
        call = self._rule(" | ".join(choices))
        # The closing's trailing whitespace is optional. If only another call could follow
        # whitespace, a model that wrote it could not end.
        endings = dict.fromkeys([format.closing, format.closing.rstrip()])
        closing = " | ".join(_literal(ending) or '""' for ending in endings)
        if format.between is None or not demands.may_call_several:
            return f"{call} ({closing})"
        return f"{call} ({_literal(format.between)} {call})* ({closing})"

    def _tagged(self, tags: ArgumentTags, name: str, schema: Schema) -> str:
        """Match a function's tagged arguments in a fixed order. Optional ones may be left out."""
        properties = properties_of(schema)
        required = schema.get("required", [])
        if (
            schema.keys() - _OBJECT_KEYS - ANNOTATIONS
            or schema["type"] != "object"
            or not isinstance(required, list)
            or any(not isinstance(key, str) or key not in properties for key in required)
        ):
            raise AnyprecError(
                f"This model writes arguments one by one, so the parameters of {name} can be "
                'enforced only as an object with "properties", some of them "required".'
            )
        # From the last key backwards, build two rules for the remaining arguments: one for when
        # no argument has been written yet, and one for when a separator is needed.
        rest_if_first = '""'
        rest_if_later = '""'
        keys = sorted(properties, key=str.lower) if tags.is_sorted else list(properties)
        is_loose = name in self._plan.demands.loose
        for key in reversed(keys):
            argument = self._rule(self._argument(tags, key, schema, is_loose))
            first = f"{_literal(tags.first)} {argument} {rest_if_later}"
            later = f"{_literal(tags.separator)} {argument} {rest_if_later}"
            rest_if_first = self._rule(first if key in required else f"{first} | {rest_if_first}")
            rest_if_later = self._rule(later if key in required else f"{later} | {rest_if_later}")
        return rest_if_first

    def _argument(self, tags: ArgumentTags, key: str, parameters: Schema, is_loose: bool) -> str:
        """Match one tagged argument from its key on, as in `city>Paris</parameter>`."""
        schema = parameters["properties"][key]
        # A string in Python's quotes needs escapes, so it is written as JSON, below.
        if is_bare_string(schema) and (tags.value.closing or tokens_in(tags.string.closing)):
            return f"{_literal(key + tags.string.opening)} {self._string(tags.string, schema)}"
        if '"$ref"' in json.dumps(schema):
            # References point into the whole schema, so embed that as a definition.
            schema = _rebase_refs(schema) | {"$defs": {"parameters": _rebase_refs(parameters)}}
        opening = _literal(key + tags.value.opening)
        return f"{opening} {self._json(schema, is_loose)} {_literal(tags.value.closing)}"

    def _string(self, delimiters: Delimiters, schema: Schema) -> str:
        """Match an unquoted string, or a member of the schema's enum, and its closing delimiter."""
        if "enum" not in schema:
            return self._until(delimiters.closing)
        listed = schema["enum"] if isinstance(schema["enum"], list) else []
        if not (values := [value for value in listed if isinstance(value, str)]):
            raise AnyprecError('The "enum" of a string lists no string. Correct the schema.')
        return f"({' | '.join(_literal(value + delimiters.closing) for value in values)})"

    def _json(self, schema: Any, is_loose: bool = False) -> str:
        """Match JSON that fits a schema. If `is_loose`, unenforceable keywords are ignored."""
        schema = schema if isinstance(schema, dict) else {"allOf": [schema]}
        options = {"x-guidance": _JSON_STYLE | {"lenient": is_loose}}
        return self._rule(f"%json {json.dumps(schema | options)}")

    def _until(self, delimiter: str) -> str:
        """Match any text and then the delimiter. The text never holds a control token."""
        first, *rest = split_symbolic(delimiter.strip())
        if isinstance(first, int):
            return f"{_ANY_TEXT} {_literal(delimiter.strip())}"
        ending = f"{_ANY_TEXT} {_literal(first)}"
        if not rest:
            return self._rule(ending, "[lazy]")
        terminal = f"TEXT_{len(self._rules)}"
        self._rules.append(f"{terminal}: {ending}")
        return f"{terminal} {_literal(delimiter.strip()[len(first) :])}"

    def _rule(self, body: str, attributes: str = "") -> str:
        """Add a rule to the grammar, and return its name."""
        name = f"rule_{len(self._rules)}"
        self._rules.append(f"{name}{attributes}: {body}")
        return name


def _literal(delimiter: str) -> str:
    """Return the expression for exactly this symbolic text, with any value for a placeholder."""
    items = []
    for part in split_symbolic(delimiter):
        if isinstance(part, int):
            items.append(f"<[{part}]>")
            continue
        for piece in filter(None, _PLACEHOLDER.split(part)):
            items.append(_VARIABLES.get(piece) or json.dumps(piece, ensure_ascii=False))
    return " ".join(items)


def _rebase_refs(value: Any) -> Any:
    """Return a schema with its local `$ref`s redirected to `#/$defs/parameters`."""
    if isinstance(value, list):
        return [_rebase_refs(inner) for inner in value]
    if not isinstance(value, dict):
        return value
    moved = {key: _rebase_refs(inner) for key, inner in value.items()}
    if isinstance(target := value.get("$ref"), str) and target.startswith("#"):
        moved["$ref"] = f"#/$defs/parameters{target[1:]}"
    return moved
