from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from threading import Event

import pytest
from small_bank import OPENING, Bank
from support import WAIT_SECONDS, raises, until

from tercet import Canceller, TercetError
from tercet._codec import Codec

HOUR = 3600


def test_a_hold_is_extended_and_then_taken_in_part(bank: Bank) -> None:
    tercet = bank.tercet
    bank.after["try"] = lambda _: "held"
    held = tercet.prepare(lambda: bank.debit(30), key="order", hold=60)
    assert (held.result, tercet.status(key="order")) == ("held", "prepared")
    assert tercet.prepare(lambda: bank.debit(30), key="order", hold=HOUR) == held
    with raises("CONFLICT"):
        tercet.transaction(lambda: bank.debit(30), key="order")

    end = tercet.extend(key="order", hold=HOUR)
    assert held.expires_at and end - held.expires_at >= timedelta(minutes=59)
    assert tercet.extend(key="order", hold=1) == tercet.expires_at(held.transaction_id) == end

    bank.after["confirm"] = lambda tx: bank.move(tx, 30 - tx.decision["cents"], 0)
    tercet.confirm(key="order", value={"cents": 12})
    until(lambda: tercet.status(key="order") == "confirmed")
    assert bank.books() == (OPENING - 12, 0)


def test_a_confirm_waits_for_the_tries(bank: Bank) -> None:
    may_end = Event()
    with ThreadPoolExecutor() as threads:
        threads.submit(bank.tercet.prepare, lambda: may_end.wait(WAIT_SECONDS), key="order", hold=HOUR)
        until(lambda: bank.tercet.status(key="order") == "trying")
        threads.submit(may_end.set)
        bank.tercet.confirm(key="order")
    assert bank.tercet.status(key="order") == "confirmed"


def test_a_cancel_says_why_and_who(bank: Bank) -> None:
    bank.tercet.prepare(lambda: bank.debit(30), key="order", hold=HOUR)
    with raises("INVALID_ARGUMENT"):
        bank.tercet.cancel(key="order", reason=" ")
    bank.tercet.cancel(key="order", reason="out of stock")
    with pytest.raises(TercetError, match=f"by the service {bank.name}") as raised:
        bank.tercet.extend(key="order", hold=HOUR)
    reason = raised.value.reason
    assert reason and (reason.message, reason.by) == ("out of stock", Canceller("service", bank.name))


def test_a_value_that_no_confirm_read_is_warned_of(bank: Bank, caplog: pytest.LogCaptureFixture) -> None:
    bank.tercet.prepare(lambda: bank.debit(30), key="order", hold=HOUR)
    bank.tercet.confirm(key="order", value=12)
    until(lambda: bank.tercet.status(key="order") == "confirmed")
    bank.tercet.confirm(key="order", value=12)
    assert "no confirm read" in caplog.text


def test_what_javascript_left_undefined_in_a_value_is_none() -> None:
    assert Codec().for_other_services().decode(b'\x01{"note":{"$":"undefined"}}') == {"note": None}
