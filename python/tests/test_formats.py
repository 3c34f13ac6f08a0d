"""The header and the codec, against the shared vectors and Python's own kinds of value."""

import json
from collections import OrderedDict
from dataclasses import asdict
from datetime import datetime, timedelta, timezone
from decimal import Decimal
from pathlib import Path
from typing import Any
from uuid import UUID, uuid4

import pytest
from support import raises

from tercet import ValueClass
from tercet._codec import Codec
from tercet._header import NAME, find_header

Case = dict[str, Any]

HEADER = f"v1;log={'0' * 16};tx={'a' * 36};at=2.1"
codec = Codec([ValueClass("UUID", UUID, str, UUID)])


def vectors(file: str, kind: str) -> pytest.MarkDecorator:
    cases = json.loads((Path(__file__).parents[2] / f"proto/vectors/{file}.json").read_bytes())[kind]
    required = [case for case in cases if not case.get("optional")]
    assert required
    return pytest.mark.parametrize("case", required, ids=lambda case: case["name"])


def payload_of(case: Case) -> bytes:
    return bytes.fromhex(case["hex"]) if "hex" in case else f"\x01{case['json']}".encode()


def nested(levels: int) -> list[object]:
    return [nested(levels - 1)] if levels > 1 else []


@vectors("header", "valid")
def test_a_valid_header(case: Case) -> None:
    header = find_header([(NAME, value) for value in case["values"]])
    assert header
    assert asdict(header) == {name: case.get(name) for name in ("log", "tx", "at", "trace")}
    assert str(header) == case["written"]


@vectors("header", "invalid")
def test_an_invalid_header(case: Case) -> None:
    with raises("INVALID_ARGUMENT"):
        find_header([(NAME, value) for value in case["values"]])


@pytest.mark.parametrize("headers", [{NAME.title(): HEADER}, {NAME: [HEADER]}, [(NAME.encode(), HEADER.encode())]])
def test_headers_come_in_the_shapes_that_frameworks_give(headers: Any) -> None:
    assert str(find_header(headers)) == HEADER


@pytest.mark.parametrize("headers", [None, HEADER])
def test_what_is_not_headers_never_counts_as_absence(headers: Any) -> None:
    with raises("INVALID_ARGUMENT"):
        find_header(headers)


@vectors("codec", "valid")
def test_a_valid_payload(case: Case) -> None:
    value = codec.decode(payload_of(case))
    for one in (value, codec.decode(codec.encode(value))):
        assert codec.encode(one, canonical=True) == f"\x01{case['canonical']}".encode()
        assert codec.digest(one) == case["digest"]


@vectors("codec", "invalid")
def test_an_invalid_payload(case: Case) -> None:
    with raises("INVALID_ARGUMENT"):
        codec.decode(payload_of(case))


@pytest.mark.parametrize(
    "value",
    [
        [1, 1.0, True, -0.0, 1e16, 2**53, -(2**70), float("nan")],
        {"b": 1, "a": {"$": "date"}},
        {1: "one", b"k": {2}, None: []},
        [Decimal("1.10"), uuid4(), b"\xff", datetime(1, 2, 3, 4, 5, 6, 7000, timezone.utc)],
        nested(100),
    ],
)
def test_a_value_arrives_with_its_types_and_its_order(value: object) -> None:
    assert repr(codec.decode(codec.encode(value))) == repr(value)


def test_a_datetime_arrives_as_the_same_instant() -> None:
    moment = datetime(2020, 1, 1, tzinfo=timezone(timedelta(hours=8)))
    assert codec.decode(codec.encode(moment)) == moment


@pytest.mark.parametrize(
    "value",
    [(1, 2), OrderedDict(), object(), ["\ud800"], datetime(2020, 1, 1), datetime(2020, 1, 1, 0, 0, 0, 1, timezone.utc)],
)
def test_a_value_that_would_change_is_refused(value: object) -> None:
    with raises("INVALID_ARGUMENT"):
        codec.encode(value)


@pytest.mark.parametrize("value", [nested(101), "x" * 2**20], ids=["deep", "long"])
def test_a_value_past_a_limit_is_refused(value: object) -> None:
    with raises("LIMIT_EXCEEDED"):
        codec.encode(value)
