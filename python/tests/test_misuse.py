"""Mistakes that are refused before any connection is made."""

from pathlib import Path
from typing import Any

import pytest
from support import raises

from tercet import Database, Tercet, Tls, Tx

SETTINGS: dict[str, Any] = {"service": "bank", "coordinator": "127.0.0.1:0"}


def handler(tx: Tx, cents: int) -> None: ...
def too_few(tx: Tx) -> None: ...
def by_keyword(tx: Tx, *, cents: int) -> None: ...
async def asynchronous(tx: Tx, cents: int) -> None: ...


@pytest.fixture
def tercet(tmp_path: Path) -> Tercet:
    return Tercet(**SETTINGS, db=Database.sqlite(tmp_path / "bank.db"))


@pytest.mark.parametrize(
    "wrong", [{"service": "é"}, {"coordinator": []}, {"coordinator": "http://a:1"}, {"db": "a.db"}, {"patience": 0}]
)
def test_a_bad_setting_is_named(wrong: dict[str, Any]) -> None:
    with raises("INVALID_ARGUMENT", f"^{next(iter(wrong))} is"):
        Tercet(**(SETTINGS | wrong))


def test_sqlite_needs_a_file() -> None:
    with raises("INVALID_ARGUMENT", "a file"):
        Database.sqlite(":memory:")


def test_tls_needs_a_whole_pair_and_does_not_show_its_key() -> None:
    with raises("INVALID_ARGUMENT", "both"):
        Tls(cert=b"cert")
    assert "secret" not in repr(Tls(cert=b"cert", key=b"secret"))


@pytest.mark.parametrize(
    ("body", "cancel"), [(handler, None), (handler, too_few), (handler, asynchronous), (by_keyword, by_keyword)]
)
def test_handlers_that_could_not_run_are_refused(tercet: Tercet, body: Any, cancel: Any) -> None:
    with raises("INVALID_ARGUMENT"):
        tercet.action(cancel=cancel)(body)


def test_two_actions_cannot_share_a_name(tercet: Tercet) -> None:
    tercet.action(cancel=handler)(handler)
    with raises("CONFLICT"):
        tercet.action(cancel=handler)(handler)


def test_outside_a_transaction_an_action_is_refused_and_a_call_has_no_header(tercet: Tercet) -> None:
    with raises("NO_TRANSACTION"):
        tercet.action(cancel=handler)(handler)(5)
    with tercet.call() as headers:
        assert headers == {}


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"timeout": float("nan")}, "INVALID_ARGUMENT"),
        ({"timeout": 1e300}, "LIMIT_EXCEEDED"),
        ({"key": ""}, "INVALID_ARGUMENT"),
        ({"key": "\ud800"}, "INVALID_ARGUMENT"),
        ({"key": "é" * 128}, "LIMIT_EXCEEDED"),
        ({"fingerprint": 1}, "INVALID_ARGUMENT"),
        ({}, "UNAVAILABLE"),
    ],
)
def test_a_transaction_that_cannot_begin_runs_nothing(tercet: Tercet, options: dict[str, Any], code: str) -> None:
    with raises(code):
        tercet.transaction(lambda: pytest.fail("It ran."), **options)
