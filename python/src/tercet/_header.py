import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Protocol

from ._errors import TercetError, invalid

NAME = "tercet-transaction"
MAX_CHARS = 2_048
FIELD = re.compile(r"([a-z][a-z0-9-]*)=([!-~]*)")
REQUIRED = {
    "log": re.compile(r"[0-9a-f]{16}"),
    "tx": re.compile(r"[0-9a-f]{36}"),
    "at": re.compile(r"[1-9][0-9]{0,3}(\.[1-9][0-9]{0,3}){0,31}"),
}


class HasItems(Protocol):
    def items(self) -> Iterable[tuple[Any, Any]]: ...


Headers = HasItems | Iterable[tuple[Any, Any]]


@dataclass(frozen=True)
class Header:
    log: str
    tx: str
    at: str
    trace: str | None = None

    def __str__(self) -> str:
        return f"v1;log={self.log};tx={self.tx};at={self.at}" + (f";trace={self.trace}" if self.trace else "")


def find_header(headers: Headers) -> Header | None:
    try:
        pairs = headers.items() if hasattr(headers, "items") else headers
        found = [value for name, value in pairs if _text(name).lower() == NAME]
    except (TypeError, ValueError):
        raise invalid("join takes a request's headers: a mapping, or pairs of a name and a value.") from None
    values = [_text(one) for value in found for one in (value if isinstance(value, list) else [value])]
    return _parse(values) if values else None


def _text(value: object) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def _parse(values: list[str]) -> Header:
    if sum(map(len, values)) > MAX_CHARS:
        raise _malformed(f"has over {MAX_CHARS} characters")
    pieces = {piece.strip(" \t") for value in values for piece in value.split(",")}
    if len(pieces) > 1:
        raise _malformed("has several different values")
    version, *parts = pieces.pop().split(";")
    if version != "v1":
        raise _malformed("is not of version v1")
    fields: dict[str, str] = {}
    for part in parts:
        match = FIELD.fullmatch(part)
        if not match or match[1] in fields:
            raise _malformed("has a malformed or repeated field")
        fields[match[1]] = match[2]
    for name, form in REQUIRED.items():
        if not form.fullmatch(fields.get(name, "")):
            raise _malformed(f"has no valid {name}")
    return Header(fields["log"], fields["tx"], fields["at"], fields.get("trace") or None)


def _malformed(problem: str) -> TercetError:
    # Anyone may have sent the text, so it is not quoted.
    return invalid(f"The {NAME} header {problem}. Send it exactly as the caller's Tercet gave it.")
