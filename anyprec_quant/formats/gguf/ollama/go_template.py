"""Write a `Layout` in the language of Go's text/template, as Ollama runs it.

It never names `.Tools`. Ollama 0.30 and later take the GGUF file's Jinja template in place of ours
if that can do more, so they keep its tools. Older ones refuse a request with tools, which Go could
not spell as the model knows them.
"""

from collections.abc import Iterable
from datetime import date
from itertools import groupby

from .layout import (
    ASSISTANT,
    END,
    END_THINK,
    OPEN_THOUGHT,
    START,
    SYSTEM,
    THINK,
    USER,
    WHITESPACE,
    Content,
    DatePart,
    Effort,
    Layout,
    Piece,
    Place,
    Step,
    SystemPrompt,
    Trim,
)

Lines = list[str]
"""Each holds whole actions, the first of which swallows the whitespace before it."""

USE_JINJA = "Start Ollama 0.30 or later with OLLAMA_GO_TEMPLATE=0"

_ESCAPES = {'"': '\\"', "\\": "\\\\", "\n": "\\n", "\t": "\\t"}
_TRIMMED = {"": "nothing", "\n": "newlines", WHITESPACE: "whitespace"}
# Where each number stands in Ollama's dates, which are like 2031-12-25.
_DATE_SLICES = {"%Y": "0 4", "%y": "2 4", "%m": "5 7", "%d": "8 10"}


def refusal(reason: str) -> str:
    """An action that fails the request. Ollama's error quotes the missing template's name."""
    return _action(f"template {_string(f'{reason}. {USE_JINJA}.')} $")


def go_template(layout: Layout, default_system: str | None, thinks: bool) -> str:
    """The template's text. With `thinks`, Ollama parts an answer from its thoughts."""
    writer = _Writer()
    steps = {p: s for p, s in layout.steps.items() if p.has_system or default_system is None}
    messages = {place: step for place, step in steps.items() if place.role != END}
    endings = {place: step for place, step in steps.items() if place.role == END}
    is_in_turn = 'ne .Role "system"' if layout.joins_systems else 'or $index (ne .Role "system")'
    message = writer.choice(messages)
    if thinks:
        message = writer.with_begun_thought(endings, message)
    if not layout.takes_thoughts:
        no_thoughts = refusal(f"This Modelfile takes no {END_THINK} in an earlier answer")
        search = _at_each(END_THINK, "$message.Content", [no_thoughts])
        is_earlier_answer = f"and (eq $role {_string(ASSISTANT)}) (not $is_last)"
        message = [*_branches([(is_earlier_answer, search)]), *message]
    in_turn = [
        _action("$role := .Role"),
        _action("$is_last := eq $index $last"),
        *message,
        _action("$previous = .Role"),
    ]
    is_unknown = f"or .ToolCalls (not (eq .Role {_strings([SYSTEM, USER, ASSISTANT])}))"
    only_words = refusal("This Modelfile takes no tool calls, and no roles but the usual three")
    each_message = _branches([(is_unknown, [only_words]), (is_in_turn, in_turn)])
    ending = writer.choice(endings)
    if not any(place.previous == ASSISTANT for place in endings):
        no_open_answer = refusal("This Modelfile takes no chat that ends with an answer")
        ending = _branches([(f"eq $previous {_string(ASSISTANT)}", [no_open_answer])], ending)
    lines = [
        *_variables(layout, default_system, is_in_turn),
        *_block("range $index, $message := .Messages", each_message),
        *ending,
    ]
    return "\n".join([*lines, *writer.definitions()])


def _variables(layout: Layout, default_system: str | None, is_in_turn: str) -> Lines:
    system = "$.System" if layout.joins_systems else ".Content"
    take_system = [_action(f"$system = {system}"), _action("$has_system = true")]
    if layout.skips_empty_system:
        take_system = _branches([(system, take_system)])
    survey = _branches([(is_in_turn, [_action("$last = $index")])], take_system)
    return [
        _action(f"$system := {_string(default_system or '')}"),
        _action("$has_system := false"),
        _action("$no_thinking := and .IsThinkSet (not .Think)"),
        _action(f"$previous := {_string(START)}"),
        _action("$last := 0"),
        *_block("range $index, $message := .Messages", survey),
    ]


class _Writer:
    """Writes steps, and remembers the named templates that they call."""

    def __init__(self) -> None:
        self._defined: dict[str, Lines] = {}

    def definitions(self) -> Lines:
        blocks = (_block(f"define {_string(name)}", body) for name, body in self._defined.items())
        return [line for block in blocks for line in block]

    def choice(self, steps: dict[Place, Step], fields: tuple[str, ...] = Place._fields) -> Lines:
        """The step for the current place. It asks only about fields that make a difference."""
        if not fields:
            [step] = steps.values()
            return [_trimming("".join(map(self._piece, step)))] if step else []
        field, *others = fields
        alike: dict[tuple[str, ...], list[str | bool]] = {}
        for value in dict.fromkeys(getattr(place, field) for place in steps):
            own = {place: step for place, step in steps.items() if getattr(place, field) == value}
            alike.setdefault(tuple(self.choice(own, tuple(others))), []).append(value)
        *cases, (_, otherwise) = [(_test(field, v), list(lines)) for lines, v in alike.items()]
        return _branches(cases, otherwise) if cases else otherwise

    def with_begun_thought(self, endings: dict[Place, Step], otherwise: Lines) -> Lines:
        """A last answer that has thoughts follows the prompt as if the model had written it.

        Ollama learns the tags from the bare text on either side of `.Thinking`.
        """
        headings = {
            place: tuple(OPEN_THOUGHT.sub("", p) if isinstance(p, str) else p for p in step)
            for place, step in endings.items()
            if place.previous != ASSISTANT and not place.no_thinking
        }
        thought = self._trimmed(".Thinking", Trim("\n", "\n"))
        tagged = rf'{THINK}{{{{ "\n" }}}}{thought}{{{{ "\n" }}}}{END_THINK}'
        begun = [
            *self.choice(headings),
            f"{_action('if $message.Thinking')}{tagged}{{{{ end }}}}",
            *_branches([("$message.Thinking", [_action(r'"\n\n"')])]),
            _action(".Content"),
        ]
        has_thought = f"or $message.Thinking ({_starts_with('.Content', THINK)})"
        is_begun = f"and $is_last (eq $role {_string(ASSISTANT)}) ({has_thought})"
        return _branches([(is_begun, begun)], otherwise)

    def _piece(self, piece: Piece) -> str:
        match piece:
            case Content(trim, None):
                return self._trimmed(".Content", trim)
            case Content(trim, Trim() as after_thought):
                return self._without_thought(trim, after_thought)
            case SystemPrompt(trim):
                return self._trimmed("$system", trim)
            case DatePart(directive, days_ago):
                return self._date(directive, "yesterdayDate" if days_ago else "currentDate")
            case Effort(default):
                return _inline(f"or $.ThinkLevel {_string(default)}")
        return _inline(_string(str(piece)))

    def _trimmed(self, text: str, trim: Trim) -> str:
        """Go's templates cannot trim or subtract, so this calls itself on a shorter slice."""
        if trim == Trim():
            return _inline(text)
        name = f"trim {_TRIMMED[trim.left]}, {_TRIMMED[trim.right]}"
        cases = []
        if trim.left:
            first = '(printf "%.1s" .)'
            rest = _call(name, f"(slice . (len {first}))")
            cases.append((f"eq {first} {_strings(trim.left)}", [_trimming(rest)]))
        for width, characters in groupby(trim.right, lambda character: len(character.encode())):
            cut = f"(len (slice . {width}))"
            test = f"and (ge (len .) {width}) (eq (slice . {cut}) {_strings(characters)})"
            cases.append((test, [_trimming(_call(name, f"(slice . 0 {cut})"))]))
        self._defined[name] = _branches(cases, [_action(".")])
        return _call(name, text)

    def _without_thought(self, trim: Trim, after_thought: Trim) -> str:
        name = f"drop thought; {', '.join(_TRIMMED[end] for end in (*trim, *after_thought))}"
        cut = [_action(f"$rest = slice (slice $ $at) {len(END_THINK)}")]
        whole = [_trimming(self._trimmed(".", trim))]
        rest = [_trimming(self._trimmed("$rest", after_thought))]
        self._defined[name] = [
            _action("$rest := ."),
            *_at_each(END_THINK, "$", cut),
            *_branches([("eq $rest .", whole)], rest),
        ]
        return _call(name, ".Content")

    def _date(self, directive: str, day: str) -> str:
        if directive in _DATE_SLICES:
            return _inline(f"slice {day} {_DATE_SLICES[directive]}")
        name = f"month as {directive}"
        months = (date(2000, month, 1) for month in range(1, 13))
        cases = [(f'eq . "{m:%m}"', [_action(_string(m.strftime(directive)))]) for m in months]
        self._defined[name] = _branches(cases)
        return _call(name, f"(slice {day} {_DATE_SLICES['%m']})")


def _test(field: str, values: list[str | bool]) -> str:
    if isinstance(values[0], bool):
        return f"${field}" if values[0] else f"not ${field}"
    return f"eq ${field} {_strings(map(str, values))}"


def _starts_with(text: str, start: str) -> str:
    return f'eq (printf "%.{len(start)}s" {text}) {_string(start)}'


def _at_each(wanted: str, text: str, body: Lines) -> Lines:
    """Run `body` wherever `wanted` stands in `text`, with its offset as `$at`."""
    is_here = _starts_with(f"(slice {text} $at)", wanted)
    return _block(f"range $at := len {text}", _branches([(is_here, body)]))


def _branches(cases: list[tuple[str, Lines]], otherwise: Lines | None = None) -> Lines:
    lines = []
    for index, (test, body) in enumerate(cases):
        lines += [_action(f"{'else if' if index else 'if'} {test}"), *_indented(body)]
    if otherwise:
        lines += [_action("else"), *_indented(otherwise)]
    return [*lines, _action("end")]


def _block(opening: str, body: Lines) -> Lines:
    return [_action(opening), *_indented(body), _action("end")]


def _indented(lines: Lines) -> Lines:
    return [f"  {line}" for line in lines]


def _call(name: str, argument: str) -> str:
    return _inline(f"template {_string(name)} {argument}")


def _action(code: str) -> str:
    return _trimming(_inline(code))


def _inline(code: str) -> str:
    return f"{{{{ {code} }}}}"


def _trimming(actions: str) -> str:
    """Make the first action swallow the whitespace before it."""
    return "{{-" + actions.removeprefix("{{")


def _strings(texts: Iterable[str]) -> str:
    return " ".join(map(_string, texts))


def _string(text: str) -> str:
    """A literal on one line, with no three quotes in a row and nothing that Ollama drops."""

    def escaped(character: str) -> str:
        if character.isprintable() or character in _ESCAPES:
            return _ESCAPES.get(character, character)
        code = ord(character)
        return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"

    return f'"{"".join(map(escaped, text))}"'
