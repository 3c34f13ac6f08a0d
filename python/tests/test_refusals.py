import os
from decimal import Decimal
from typing import Any
from uuid import uuid4

import pytest
from databases import open_database
from small_bank import Bank
from support import raises, until

from tercet import Reason, Tercet, TercetError, Tx

COORDINATOR = os.environ["TERCET_COORDINATOR"]


class Declined(Exception):
    def __init__(self, short_by: object) -> None:
        super().__init__("the card was declined")
        self.short_by = short_by


def refuse_over_the_wire(caller: Tercet, callee: Tercet) -> None:
    with caller.call() as headers:
        try:
            with callee.join(headers):
                raise Declined(Decimal("0.5"))
        except Declined:
            raise ConnectionError("402") from None


def service(*errors: type[Exception]) -> Tercet:
    return Tercet(service=uuid4().hex, coordinator=COORDINATOR, errors=errors)


def test_a_refusal_is_raised_as_itself_by_the_call_and_by_a_repeat() -> None:
    with service(Declined) as shop, service(Declined) as cards:
        for _ in range(2):
            with pytest.raises(Declined, match="the card was declined") as raised:
                shop.transaction(lambda: refuse_over_the_wire(shop, cards), key="order")
            assert raised.value.short_by == Decimal("0.5")


def test_elsewhere_its_name_and_fields_are_in_the_reason_which_a_cancel_reads_too(bank: Bank) -> None:
    reasons: list[Reason | None] = []
    bank.after["cancel"] = lambda tx: reasons.append(tx.reason)

    def buy() -> None:
        bank.debit(30)
        refuse_over_the_wire(bank.tercet, cards)

    with service(Declined) as cards:
        with pytest.raises(ConnectionError) as first:
            bank.tercet.transaction(buy, key="order")
        with pytest.raises(TercetError) as repeat:
            bank.tercet.transaction(buy, key="order")
    until(lambda: bank.tercet.status(key="order") == "cancelled")
    for reason in [vars(first.value)["tercet_reason"], repeat.value.reason, reasons[0]]:
        assert reason and (reason.name, reason.fields) == ("Declined", {"short_by": Decimal("0.5")})


def test_one_whose_fields_cannot_be_stored_is_never_rebuilt_without_them() -> None:
    def decline() -> None:
        raise Declined("x" * 20_000)

    with service(Declined) as shop:
        with pytest.raises(Declined):
            shop.transaction(decline, key="order")
        with raises("TRANSACTION_CANCELLED"):
            shop.transaction(decline, key="order")


@pytest.mark.parametrize("errors", [[Exception], [dict], [Declined, Declined]])
def test_bad_errors_are_refused(errors: Any) -> None:
    with raises("INVALID_ARGUMENT"):
        service(*errors)


def test_a_cancel_is_given_the_arguments_of_an_earlier_version_upgraded() -> None:
    name, released = uuid4().hex, []

    def hold(tx: Tx, amount: int) -> None:
        pass

    def release(tx: Tx, amount: int) -> None:
        released.append(amount)

    old, new = (Tercet(service=name, coordinator=COORDINATOR, db=open_database()) for _ in range(2))
    in_dollars = old.action(cancel=release)(hold)
    in_cents = new.action(cancel=release, version=2, upgrade=lambda stored, _: [stored[0] * 100])(hold)
    with old:
        old.prepare(lambda: in_dollars(3), key="old", hold=60)
    with new:
        new.prepare(lambda: in_cents(7), key="new", hold=60)
        new.cancel(key="old")
        new.cancel(key="new")
        until(lambda: sorted(released) == [7, 300])
