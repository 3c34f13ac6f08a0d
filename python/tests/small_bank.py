"""A service with one account, on the coordinator that TERCET_COORDINATOR names."""

import os
from collections.abc import Callable
from uuid import uuid4

from databases import native, open_database, run

from tercet import Tercet, Tx

OPENING = 100


class Bank:
    """The handler of each phase does its work, and then runs what a test has put in `after`."""

    def __init__(self) -> None:
        self.name = uuid4().hex
        self.after: dict[str, Callable[[Tx], object]] = {}
        self.tercet = Tercet(service=self.name, coordinator=os.environ["TERCET_COORDINATOR"], db=open_database())
        self.debit = self.tercet.action(confirm=self._settle, cancel=self._release)(self._freeze)
        run("CREATE TABLE IF NOT EXISTS account (id VARCHAR(32) PRIMARY KEY, balance INTEGER, frozen INTEGER)")
        run("INSERT INTO account VALUES (?, ?, 0)", self.name, OPENING)

    def books(self) -> tuple[int, ...]:
        """The balance, and what is frozen."""
        return tuple(run("SELECT balance, frozen FROM account WHERE id = ?", self.name)[0])

    def move(self, tx: Tx, balance: int, frozen: int) -> None:
        sql = "UPDATE account SET balance = balance + ?, frozen = frozen + ? WHERE id = ?"
        assert tx.execute(native(sql), (balance, frozen, self.name)).rowcount == 1

    def _freeze(self, tx: Tx, cents: int) -> object:
        self.move(tx, -cents, cents)
        return self._go_on("try", tx)

    def _settle(self, tx: Tx, cents: int) -> None:
        self.move(tx, 0, -cents)
        self._go_on("confirm", tx)

    def _release(self, tx: Tx, cents: int) -> None:
        self.move(tx, cents, -cents)
        self._go_on("cancel", tx)

    def _go_on(self, phase: str, tx: Tx) -> object:
        """What a test has put there runs only once."""
        return self.after.pop(phase, lambda _: None)(tx)
