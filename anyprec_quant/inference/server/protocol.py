"""The messages, tools and response formats within a request, as OpenAI's API has them."""

from contextlib import suppress
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator
from pydantic_core import from_json

from anyprec_quant.chats.schemas import Schema, check_depth, check_schema
from anyprec_quant.chats.turn_rewrites import Turn
from anyprec_quant.errors import AnyprecError


def _join_parts(value: object) -> object:
    if not isinstance(value, list):
        return value
    kinds = ("text", "refusal")
    texts = [
        p.get(p["type"]) if isinstance(p, dict) and p.get("type") in kinds else 0 for p in value
    ]
    if not all(isinstance(text, str) for text in texts):
        raise ValueError("only parts of type text are supported")
    return "".join(map(str, texts))


def _as_object(arguments: object) -> object:
    """Return a call's arguments as an object, for templates. Other text is wrapped in one."""
    if not isinstance(arguments, str):
        check_depth(arguments, "It")
        return arguments or {}
    with suppress(ValueError, AnyprecError):
        if isinstance(value := from_json(arguments.strip() or "{}", allow_inf_nan=False), dict):
            check_depth(value, "It")
            return value
    return {"invalid_json": arguments}  # Such as a call that was cut off.


CheckedSchema = Annotated[Schema, AfterValidator(lambda value: check_schema(value, "The schema"))]
FunctionName = Annotated[str, Field(pattern=r"^[A-Za-z0-9_.-]{1,128}$")]


class StrictModel(BaseModel):
    """A JSON object whose values are never coerced. Undeclared fields are kept, to be checked."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False, extra="allow")


class CalledFunction(StrictModel):
    name: FunctionName
    arguments: Annotated[dict[str, Any], BeforeValidator(_as_object)] = {}


class EarlierCall(StrictModel):
    id: str
    function: CalledFunction


class Message(StrictModel):
    role: Literal["system", "developer", "user", "assistant", "tool"]
    content: Annotated[str | None, BeforeValidator(_join_parts)] = None
    name: str | None = None
    refusal: str | None = None
    reasoning_content: str | None = None
    reasoning: str | None = None
    tool_calls: list[EarlierCall] | None = None
    tool_call_id: str | None = None
    function_call: None = None

    @model_validator(mode="after")
    def _check_role(self) -> Self:
        if self.role != "assistant" and self.content is None:
            raise ValueError(f"a message of the role {self.role} needs content")
        if self.role != "assistant" and self.tool_calls:
            raise ValueError("only an assistant makes tool_calls")
        if self.role == "tool" and self.tool_call_id is None:
            raise ValueError("a tool's result needs a tool_call_id")
        return self

    def to_turn(self, called: dict[str, str]) -> Turn:
        """Return the message as a turn. `called` maps call ids to names, and gains its calls."""
        calls = []
        for call in self.tool_calls or ():
            called[call.id] = call.function.name
            function = {"name": call.function.name, "arguments": call.function.arguments}
            calls.append({"id": call.id, "type": "function", "function": function})
        others = {
            "name": self.name or called.get(self.tool_call_id or ""),
            "reasoning_content": self.reasoning_content or self.reasoning,
            "tool_calls": calls,
            "tool_call_id": self.tool_call_id,
        }
        return {
            "role": "system" if self.role == "developer" else self.role,
            "content": self.content or self.refusal or "",
            **{key: value for key, value in others.items() if value},
        }


class NamedFunction(StrictModel):
    name: FunctionName


class OfferedFunction(NamedFunction):
    description: str | None = None
    parameters: CheckedSchema | None = None
    strict: bool | None = None


class Tool(StrictModel):
    type: Literal["function"]
    function: OfferedFunction

    def to_json(self) -> dict[str, Any]:
        """Return the tool as JSON, always with the members without which many templates fail."""
        function = self.function
        parameters = function.parameters or {"type": "object", "properties": {}}
        described = {"name": function.name, "description": function.description or ""}
        return {"type": "function", "function": described | {"parameters": parameters}}


class NamedChoice(StrictModel):
    type: Literal["function"]
    function: NamedFunction


class NamedSchema(StrictModel):
    value: CheckedSchema | None = Field(None, alias="schema")


class ResponseFormat(StrictModel):
    type: Literal["text", "json_object", "json_schema"]
    json_schema: NamedSchema | None = None
    inline: CheckedSchema | None = Field(None, alias="schema")
    """The schema, where llama.cpp's clients put it."""

    def to_schema(self) -> Schema | None:
        """Return the answer's schema, or None for text. JSON with no schema means any object."""
        if self.type == "text":
            return None
        if self.json_schema is not None and self.json_schema.value is not None:
            return self.json_schema.value
        return {"type": "object"} if self.inline is None else self.inline
