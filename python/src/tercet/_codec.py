"""Payloads: the byte 1, then JSON in which an object with the key "$" is a tagged value."""

import base64
import copy
import hashlib
import json
import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime, timezone
from decimal import Decimal
from typing import Any, Generic, NoReturn, TypeVar

from ._errors import TercetError, invalid

T = TypeVar("T")

VERSION = b"\x01"
MAX_BYTES = 1024 * 1024
MAX_LEVELS = 100
MAX_SAFE_INTEGER = 2**53 - 1
SPECIAL_FLOATS = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity", "-0.0": "-0"}


@dataclass(frozen=True)
class ValueClass(Generic[T]):
    """Lets instances of exactly `type` be arguments and results. `encode` turns one into any other value.

    Example: `ValueClass("UUID", UUID, str, UUID)`
    """

    name: str
    type: type[T]
    encode: Callable[[T], Any]
    decode: Callable[[Any], T]


class Codec:
    def __init__(self, classes: Iterable[ValueClass[Any]] = ()) -> None:
        known = [ValueClass("Decimal", Decimal, str, Decimal), *classes]
        self._reads_undefined = False
        self._by_name = {one.name: one for one in known}
        self._by_type = {one.type: one for one in known}
        if not len(known) == len(self._by_name) == len(self._by_type):
            raise invalid("Each of classes needs a name and a type of its own. Decimal is there already.")

    def for_other_services(self) -> "Codec":
        """Reads JavaScript's undefined as None. A confirm cannot refuse a value that another service wrote."""
        lenient = copy.copy(self)
        lenient._reads_undefined = True
        return lenient

    def encode(self, value: object, *, canonical: bool = False) -> bytes:
        """Only a payload that is not canonical keeps a dict's order, and 1.0 apart from 1."""
        try:
            payload = VERSION + self._write(value, canonical, 0).encode()
        except (ValueError, OverflowError) as error:
            raise invalid(f"A value cannot be encoded ({type(error).__name__}). See its cause.") from error
        if len(payload) > MAX_BYTES:
            raise TercetError("LIMIT_EXCEEDED", f"A value takes over {MAX_BYTES} bytes. Pass an id instead.")
        return payload

    def digest(self, value: object) -> str:
        hashed = hashlib.sha256(self.encode(value, canonical=True)).digest()
        return base64.urlsafe_b64encode(hashed[:16]).decode().rstrip("=")

    def decode(self, payload: bytes) -> Any:
        if payload[:1] != VERSION:
            raise invalid("A payload is encrypted or of another version, which this library cannot read.")
        try:
            return self._read(json.loads(payload[1:].decode(), parse_int=_read_integer, parse_constant=_refuse), 0)
        except (ValueError, TypeError, ArithmeticError, RecursionError) as error:
            raise invalid("A payload is malformed, or holds a kind or a class that this service lacks.") from error

    def _write(self, value: Any, canonical: bool, depth: int) -> str:
        # Exact types, since an instance of a subclass would arrive as one of its base.
        kind = type(value)
        if kind not in (list, dict, set) and kind not in self._by_type:
            return _write_scalar(value, canonical)
        if depth >= MAX_LEVELS:
            raise TercetError("LIMIT_EXCEEDED", f"A value has over {MAX_LEVELS} levels, or contains itself.")

        def write(inner: object) -> str:
            return self._write(inner, canonical, depth + 1)

        if known := self._by_type.get(kind):
            return f'{{"$":"class","name":{write(known.name)},"v":{write(known.encode(value))}}}'
        if kind is list:
            return _array(map(write, value))
        if kind is set:
            return _tag("set", _array(sorted(map(write, value))))
        if any(type(key) is not str for key in value):
            return _tag("map", _array(_array(map(write, entry)) for entry in value.items()))
        keys = sorted(value, key=lambda key: key.encode("utf-16-be")) if canonical else value
        text = "{" + ",".join(f"{write(key)}:{write(value[key])}" for key in keys) + "}"
        return _tag("object", text) if "$" in value else text

    def _read(self, node: Any, depth: int) -> Any:
        if not isinstance(node, list | dict):
            return node
        if depth > MAX_LEVELS:
            _refuse("this depth")

        def read(inner: object) -> Any:
            return self._read(inner, depth + 1)

        match node:
            case list():
                return [read(item) for item in node]
            case {"$": "object" | "dictionary", "v": dict(fields)}:
                return {key: read(value) for key, value in fields.items()}
            case {"$": "map", "v": list(entries)} if all(type(entry) is list for entry in entries):
                return {read(key): read(value) for key, value in entries}
            case {"$": "set", "v": list(members)}:
                return {read(member) for member in members}
            case {"$": "class", "name": str(name), "v": value} if name in self._by_name:
                return self._by_name[name].decode(read(value))
            case {"$": str(tag), "v": str(text)}:
                return _read_scalar(tag, text)
            case {"$": "undefined"} if self._reads_undefined:
                return None
            case {"$": _}:
                _refuse("this tag")
        return {key: read(value) for key, value in node.items()}


def _write_scalar(value: Any, canonical: bool) -> str:
    kind = type(value)
    if value is None or kind in (bool, str):
        return json.dumps(value, ensure_ascii=False)
    if kind is int:
        return str(value) if abs(value) <= MAX_SAFE_INTEGER else _tag("bigint", f'"{value}"')
    if kind is float:
        if special := SPECIAL_FLOATS.get(repr(value)):
            return _tag("number", f'"{special}"')
        return _ecmascript_number(value) if canonical else repr(value)
    if kind is bytes:
        return _tag("buffer", f'"{base64.b64encode(value).decode()}"')
    if kind is datetime:
        if value.utcoffset() is None or value.microsecond % 1000:
            raise invalid("A datetime must have a time zone and whole milliseconds, or it would not arrive as it left.")
        return _tag("date", f'"{_instant(value)}"')
    raise invalid(f"A {kind.__name__} cannot be an argument or a result. Convert it, or list its type in classes.")


def _read_scalar(tag: str, text: str) -> object:
    if tag == "number" and text in SPECIAL_FLOATS.values():
        return float(text)
    if tag == "bigint" and re.fullmatch(r"0|-?[1-9][0-9]*", text):
        return int(text)
    # Python's parsers are lenient, so these must also write back as they came.
    if tag in ("buffer", "bytes") and base64.b64encode(data := base64.b64decode(text)).decode() == text:
        return data
    if tag == "date" and _instant(moment := datetime.fromisoformat(text.replace("Z", "+00:00"))) == text:
        return moment
    _refuse("this tag")


def _read_integer(text: str) -> int | float:
    return int(text) if abs(number := float(text)) <= MAX_SAFE_INTEGER else number


def _ecmascript_number(value: float) -> str:
    mantissa, _, exponent = repr(value).partition("e")
    if not exponent:
        return mantissa.removesuffix(".0")
    if 1e-6 <= math.fabs(value) < 1e21:
        return f"{Decimal(repr(value)):f}"
    return f"{mantissa}e{int(exponent):+}"


def _instant(moment: datetime) -> str:
    return moment.astimezone(timezone.utc).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _array(items: Iterable[str]) -> str:
    return f"[{','.join(items)}]"


def _tag(name: str, text: str) -> str:
    return f'{{"$":"{name}","v":{text}}}'


def _refuse(what: str) -> NoReturn:
    raise ValueError(f"{what} is not allowed")
