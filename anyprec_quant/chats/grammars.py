"""Write the grammar of an answer, in llguidance's dialect of Lark.

An answer is any reasoning, and then content or tool calls. In the grammar, `"text"` is a literal,
`/text/` a regex, `<[7]>` the token of that number, and `%json {...}` any JSON that fits a schema.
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
from .control_tokens import split_marked, tokens_in
from .schemas import ANNOTATIONS, Schema, is_bare_string, properties_of

_ANY_TEXT = "/(?s:.*)/"
_SPACE = r"/[ \n]{1,4}/?"
_VARIABLES = {CALL_ID: "/[A-Za-z0-9]{9}/", CALL_INDEX: "/[0-9]{1,3}/"}
# JSON must be on one line, since a model that may write whitespace may never stop.
_JSON_STYLE = {"whitespace_flexible": False, "item_separator": ", ?", "key_separator": ": ?"}
_OBJECT_KEYS = {"type", "properties", "required", "additionalProperties", "$defs", "definitions"}


def write_grammar(plan: AnswerPlan) -> str:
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
        return f"{_SPACE} ({_exactly(format.reasoning.opening)} {rest})?"

    def _body(self) -> str:
        """Match the content or the tool calls, whichever the demands allow."""
        demands = self._plan.demands
        content = self._plan.format.content
        inner = _ANY_TEXT if demands.schema is None else self._json(demands.schema)
        closing = content.closing if tokens_in(content.closing) else ""
        text = f"{_exactly(content.opening)} {inner} {_exactly(closing)}"
        if not demands.tools:
            return text
        format = self._plan.format.calls[0]
        opening = format.opening.lstrip()
        calls = self._calls(format)
        if demands.must_call:
            return f"{_exactly(opening)} {calls}"
        if demands.schema is not None or content.opening:
            return f"{text} | {_exactly(opening)} {calls}"
        # Once the model has written the first tag of a call, it is held to the rest.
        tag = re.match(TAG, opening)
        trigger = tag[0] if tag else re.split(f"[{CALL_ID}{CALL_INDEX}]", opening)[0]
        return f"{text} | {self._until(trigger)} {_exactly(opening[len(trigger) :])} {calls}"

    def _calls(self, format: CallFormat) -> str:
        """Match the calls after their opening, as in `get", "arguments": {...}}</tool_call>`."""
        demands = self._plan.demands
        choices = []
        for name, schema in demands.tools.items():
            header = _exactly(name + format.middle.replace(CALL_NAME, name))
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
        closing = " | ".join(_exactly(ending) or '""' for ending in endings)
        if format.between is None or not demands.may_call_several:
            return f"{call} ({closing})"
        return f"{call} ({_exactly(format.between)} {call})* ({closing})"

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
        as_first = '""'
        as_later = '""'
        for key in reversed(
            sorted(properties, key=str.lower) if tags.is_sorted else list(properties)
        ):
            argument = self._rule(
                self._argument(tags, key, schema, name in self._plan.demands.loose)
            )
            first = f"{_exactly(tags.first)} {argument} {as_later}"
            later = f"{_exactly(tags.separator)} {argument} {as_later}"
            as_first = self._rule(first if key in required else f"{first} | {as_first}")
            as_later = self._rule(later if key in required else f"{later} | {as_later}")
        return as_first

    def _argument(self, tags: ArgumentTags, key: str, parameters: Schema, is_loose: bool) -> str:
        """Match one tagged argument from its key on, as in `city>Paris</parameter>`."""
        schema = parameters["properties"][key]
        # A string in Python's quotes needs escapes, so it is written as JSON, below.
        if is_bare_string(schema) and (tags.value.closing or tokens_in(tags.string.closing)):
            return f"{_exactly(key + tags.string.opening)} {self._string(tags.string, schema)}"
        if '"$ref"' in json.dumps(schema):
            # References point into the whole schema, so embed that as a definition.
            schema = _moved(schema) | {"$defs": {"parameters": _moved(parameters)}}
        opening = _exactly(key + tags.value.opening)
        return f"{opening} {self._json(schema, is_loose)} {_exactly(tags.value.closing)}"

    def _string(self, marks: Delimiters, schema: Schema) -> str:
        """Match an unquoted string, or a member of the schema's enum, and its closing mark."""
        if "enum" not in schema:
            return self._until(marks.closing)
        listed = schema["enum"] if isinstance(schema["enum"], list) else []
        if not (values := [value for value in listed if isinstance(value, str)]):
            raise AnyprecError('The "enum" of a string lists no string. Correct the schema.')
        return f"({' | '.join(_exactly(value + marks.closing) for value in values)})"

    def _json(self, schema: Any, is_loose: bool = False) -> str:
        """Match JSON that fits a schema. If `is_loose`, unenforceable keywords are ignored."""
        schema = schema if isinstance(schema, dict) else {"allOf": [schema]}
        options = {"x-guidance": _JSON_STYLE | {"lenient": is_loose}}
        return self._rule(f"%json {json.dumps(schema | options)}")

    def _until(self, mark: str) -> str:
        """Match any text and then the mark. The text never holds a control token."""
        first, *rest = split_marked(mark.strip())
        if isinstance(first, int):
            return f"{_ANY_TEXT} {_exactly(mark.strip())}"
        ending = f"{_ANY_TEXT} {_exactly(first)}"
        if not rest:
            return self._rule(ending, "[lazy]")
        terminal = f"TEXT_{len(self._rules)}"
        self._rules.append(f"{terminal}: {ending}")
        return f"{terminal} {_exactly(mark.strip()[len(first) :])}"

    def _rule(self, body: str, attributes: str = "") -> str:
        """Add a rule to the grammar, and return its name."""
        name = f"rule_{len(self._rules)}"
        self._rules.append(f"{name}{attributes}: {body}")
        return name


def _exactly(mark: str) -> str:
    """Return the expression that matches a mark exactly, but with any call id or index in it."""
    items = []
    for part in split_marked(mark):
        if isinstance(part, int):
            items.append(f"<[{part}]>")
            continue
        for piece in filter(None, re.split(f"([{CALL_ID}{CALL_INDEX}])", part)):
            items.append(_VARIABLES.get(piece) or json.dumps(piece, ensure_ascii=False))
    return " ".join(items)


def _moved(value: Any) -> Any:
    """Return a schema with its local `$ref`s redirected to `#/$defs/parameters`."""
    if isinstance(value, list):
        return [_moved(inner) for inner in value]
    if not isinstance(value, dict):
        return value
    moved = {key: _moved(inner) for key, inner in value.items()}
    if isinstance(target := value.get("$ref"), str) and target.startswith("#"):
        moved["$ref"] = f"#/$defs/parameters{target[1:]}"
    return moved
