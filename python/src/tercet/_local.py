"""A local transaction. Every statement passes its gate, which closes for good at the first failure."""

import re
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

from ._dialects import POSTGRES, Connect, Dialect
from ._errors import Reason, TercetError, invalid
from ._settings import READ_SETTINGS, WRITE_SETTINGS, changes_settings, outlasts_transaction

Parameters = Sequence[Any] | Mapping[str, Any]

INTERRUPT_EVERY_SECONDS = 0.1
# A list of what is allowed, since on MySQL dozens of other statements commit by themselves.
DATA_STATEMENT = re.compile(r"[\s(]*(SELECT|INSERT|UPDATE|DELETE|REPLACE|MERGE|WITH|VALUES)\b", re.IGNORECASE)
OWN_TABLE = re.compile(r"\btercet_(?:try_log|confirm_log|cancel_log|database)\b")


@dataclass(frozen=True)
class Result:
    """What a statement gave. Each field is as the driver's cursor has it."""

    rows: list[Any]
    rowcount: int
    lastrowid: int | None


class LocalTransaction:
    def __init__(self, dialect: Dialect, connection: Any, connect: Connect, schema: str | None) -> None:
        self.dialect = dialect
        self.failure: BaseException | None = None
        self.called_out = False
        self.spoiled = False
        """Whether the connection would not serve its next user as a new one would."""
        self._schema = schema
        self._original_settings: tuple[Any, ...] | None = None
        self._connection = connection
        self._connect = connect
        self._statement = threading.Lock()
        self._open = True

    def run_for_handler(self, sql: str, parameters: Parameters) -> Result:
        if self.dialect is POSTGRES and changes_settings(sql):
            self._original_settings = self._original_settings or self._read_settings()
            self.spoiled = self.spoiled or outlasts_transaction(sql)
        return self._run(sql, parameters)

    def run_own(self, sql: str, parameters: Sequence[object], *, duplicate_ok: bool = False) -> Result:
        """Runs one of Tercet's statements as if no handler had changed the session. Its placeholders are `?`."""
        sql = sql.replace("?", self.dialect.placeholder)
        if self._schema:
            schema = self._schema.replace("%", "%%") if parameters else self._schema
            sql = OWN_TABLE.sub(lambda table: f"{schema}.{table[0]}", sql)
        was_sound = self.failure is None
        try:
            if not self._original_settings:
                return self._run(sql, parameters, duplicate_ok)
            handlers = self._read_settings()
            self._run(WRITE_SETTINGS, self._original_settings)
            result = self._run(sql, parameters, duplicate_ok)
            self._run(WRITE_SETTINGS, handlers)
            return result
        except Exception as error:
            # A function may have left it with a role or a setting that Tercet cannot work under.
            self.spoiled = self.spoiled or (was_sound and not self.dialect.is_transient(error))
            raise

    def commit(self) -> None:
        with self._statement:
            self._guarded("COMMIT", (), duplicate_ok=False)
            self._open = False

    def roll_back(self) -> bool:
        """Tells whether the connection can be used again."""
        with self._statement, suppress(Exception):
            self._open = False
            self._connection.rollback()
            return True
        return False

    def expire(self, error: BaseException) -> None:
        """Frees the locks from another thread, whatever the handler is doing."""
        self.failure = error
        while not self._statement.acquire(timeout=INTERRUPT_EVERY_SECONDS):
            with suppress(Exception):
                self.dialect.interrupt(self._connection, self._connect)
        with suppress(Exception):
            self._connection.close()
        self._statement.release()

    def _read_settings(self) -> tuple[Any, ...]:
        return as_tuple(self._run(READ_SETTINGS, ()).rows[0])

    def _run(self, sql: str, parameters: Parameters, duplicate_ok: bool = False) -> Result:
        with self._statement:
            result = self._guarded(sql, parameters, duplicate_ok)
            if not self.dialect.in_transaction(self._connection):
                self.failure = invalid("A statement ended the handler's local transaction. Only Tercet may end it.")
                raise self.failure
            return result

    def _guarded(self, sql: str, parameters: Parameters, duplicate_ok: bool) -> Result:
        if self.failure:
            raise self.failure
        if not self._open:
            raise handler_ended()
        try:
            return execute(self._connection, sql, parameters)
        except BaseException as error:
            if duplicate_ok and isinstance(error, Exception) and self.dialect.is_duplicate(error):
                return Result([], 0, None)
            self.failure = self.failure or error
        raise self.failure


class Tx:
    """What a handler gets first: its local transaction, which Tercet commits."""

    def __init__(
        self,
        local: LocalTransaction,
        transaction_id: str,
        position: str = "",
        result: Any = None,
        read_decision: Callable[[], Any] = lambda: None,
        reason: Reason | None = None,
    ) -> None:
        self._local: LocalTransaction | None = local
        self.transaction_id = transaction_id
        self.result = result
        """In a confirm or a cancel, what the try returned."""
        self.branch_id = f"{transaction_id}-{position}"
        """The same in this branch's try, confirm and cancel, and different for any other."""
        self.reason = reason
        """In a cancel, why it runs. None elsewhere, and if the coordinator is too old to say."""
        self._read_decision = read_decision

    @property
    def decision(self) -> Any:
        """In a confirm, the value that the transaction was confirmed with, and otherwise None."""
        return self._read_decision()

    def execute(self, sql: str, parameters: Parameters = ()) -> Result:
        """Runs one statement that reads or writes rows, with the driver's own placeholders.

        If it fails, so does the handler, even if that catches the error.
        """
        if self._local is None:
            raise handler_ended()
        if not DATA_STATEMENT.match(sql):
            allowed = "SELECT, INSERT, UPDATE, DELETE, REPLACE, MERGE, WITH or VALUES"
            self._local.failure = invalid(f"A handler's statement starts with {allowed}. Tercet itself commits.")
        return self._local.run_for_handler(sql, parameters)

    def _end(self) -> None:
        self._local = None


def execute(connection: Any, sql: str, parameters: Parameters = ()) -> Result:
    with closing(connection.cursor()) as cursor:
        # With parameters, even none, two of the drivers would take a % in the text for a placeholder.
        cursor.execute(*((sql, parameters) if parameters else (sql,)))
        rows = list(cursor.fetchall()) if cursor.description else []
        return Result(rows, cursor.rowcount, getattr(cursor, "lastrowid", None))


def as_tuple(row: Any) -> tuple[Any, ...]:
    """The user's connections may give rows as dicts."""
    return tuple(row.values() if isinstance(row, Mapping) else row)


def handler_ended() -> TercetError:
    return TercetError("TRANSACTION_CLOSED", "A handler's tx was used after the handler had ended.")
