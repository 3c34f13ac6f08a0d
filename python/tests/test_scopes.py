"""What the conformance runner does not reach."""

import os
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from pathlib import Path

import pytest
from small_bank import Bank
from support import WAIT_SECONDS, raises, until

from tercet import Database, PermanentError, Tercet, Tx
from tercet.v1 import coordinator_pb2 as pb


def test_arguments_by_name_and_by_position_are_one_redelivery(bank: Bank) -> None:
    def deliver_twice() -> None:
        with bank.tercet.call() as headers:
            with bank.tercet.join(headers):
                bank.debit(30)
            with bank.tercet.join(headers):
                bank.debit(cents=30)

    bank.tercet.transaction(deliver_twice)
    until(lambda: bank.books() == (70, 0))


def test_a_key_is_for_one_request(bank: Bank) -> None:
    assert bank.tercet.transaction(lambda: 1.0, key="k", fingerprint={"a": 1, "b": 2}) == 1.0
    assert bank.tercet.transaction(lambda: 2.0, key="k", fingerprint={"b": 2, "a": 1}) == 1.0
    with raises("CONFLICT"):
        bank.tercet.transaction(lambda: 3.0, key="k", fingerprint={"a": 2})
    assert bank.tercet.status(key="another") is None


def test_a_cancelled_key_runs_again_only_on_request(bank: Bank) -> None:
    with raises("INVALID_ARGUMENT", "A tuple cannot"):
        bank.tercet.transaction(lambda: (bank.debit(30),), key="k")
    with raises("TRANSACTION_CANCELLED", "A tuple cannot"):
        bank.tercet.transaction(lambda: bank.debit(30), key="k")
    bank.tercet.transaction(lambda: bank.debit(30), key="k", retry_cancelled=True)
    until(lambda: bank.books() == (70, 0))


def test_a_transaction_inside_another_is_a_part_of_it(bank: Bank) -> None:
    def swallow_a_failed_part() -> None:
        bank.debit(5)
        with suppress(ZeroDivisionError):
            bank.tercet.transaction(lambda: 1 / 0)

    bank.tercet.transaction(lambda: [bank.debit(10), bank.tercet.transaction(lambda: bank.debit(20))])
    with raises("TRANSACTION_CANCELLED", "division by zero"):
        bank.tercet.transaction(swallow_a_failed_part)
    until(lambda: bank.books() == (70, 0))


def test_an_async_body_is_not_taken_for_a_finished_one(bank: Bank) -> None:
    async def body() -> None:
        bank.debit(30)

    with raises("INVALID_ARGUMENT", "async"):
        bank.tercet.transaction(body).close()


def test_a_try_that_outlives_its_scope_fails_it_and_a_later_one_is_refused(bank: Bank) -> None:
    started, release = threading.Event(), threading.Event()
    contexts = []

    def hold(_: Tx) -> None:
        started.set()
        release.wait(WAIT_SECONDS)

    def leave_a_try_running() -> None:
        with bank.tercet.call() as headers, bank.tercet.join(headers):
            contexts.append(copy_context())
            pool.submit(copy_context().run, bank.debit, 30)
            started.wait(WAIT_SECONDS)

    def body() -> None:
        try:
            leave_a_try_running()
        finally:
            release.set()

    bank.after["try"] = hold
    with ThreadPoolExecutor() as pool, raises("TRANSACTION_CANCELLED", "still running"):
        bank.tercet.transaction(body, key="k")
    with raises("TRANSACTION_CLOSED"):
        contexts[0].run(bank.debit, 5)
    until(lambda: bank.tercet.status(key="k") == "cancelled")
    assert bank.books() == (100, 0)


def test_a_confirm_cannot_call_an_action(bank: Bank, caplog: pytest.LogCaptureFixture) -> None:
    bank.after["confirm"] = lambda _: bank.tercet.transaction(lambda: bank.debit(5))
    bank.tercet.transaction(lambda: bank.debit(30))
    until(lambda: bank.books() == (70, 0))
    assert "cannot be called in a confirm or a cancel" in caplog.text


def test_stop_refuses_new_work_and_waits_for_the_old(bank: Bank) -> None:
    def refused() -> bool:
        return pool.submit(bank.tercet.transaction, lambda: None).exception() is not None

    def body() -> None:
        pool.submit(bank.tercet.stop)
        until(refused)
        bank.debit(30)

    with ThreadPoolExecutor() as pool:
        bank.tercet.transaction(body, key="k")
    assert bank.books()[0] == 70


def test_a_permanent_error_flags_the_transaction_stuck(bank: Bank) -> None:
    def refuse(_: Tx) -> None:
        raise PermanentError("The account is closed.")

    bank.after["confirm"] = refuse
    bank.tercet.transaction(lambda: bank.debit(30), key="k")
    request = pb.StatusRequest(ref=pb.Ref(key="k"), service=bank.name)
    until(lambda: bank.tercet._connection.ask(pb.Question(status=request)).status.state.stuck)


def test_the_tables_can_be_left_to_migrations(tmp_path: Path) -> None:
    def start(*, create_tables: bool) -> None:
        db = Database.sqlite(tmp_path / "own.db")
        with Tercet(service="own", coordinator=os.environ["TERCET_COORDINATOR"], db=db, create_tables=create_tables):
            pass

    with pytest.raises(sqlite3.OperationalError, match="tercet_database"):
        start(create_tables=False)
    start(create_tables=True)
    start(create_tables=False)
