from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

from ._checks import check_action, check_hold, check_key, check_reason, check_ref, check_seconds
from ._codec import Codec, ValueClass
from ._connection import Connection, TlsSource, Token
from ._database import Database, Pool
from ._errors import TercetError, invalid
from ._header import NAME, Header, Headers, find_header
from ._holds import Holds, Prepared, expiry_of
from ._lifecycles import Lifecycles
from ._local import Tx
from ._participant import Action, Participant, Upgrade
from ._refusals import Refusals
from ._scope import Context, Usage, finished
from ._service import Service
from .v1 import coordinator_pb2 as pb

P = ParamSpec("P")
T = TypeVar("T")


class Tercet:
    """A service's part in transactions. Threads can share it. As a context manager, it starts and stops.

    `token` and `tls` can be functions, which are called for each new connection. `patience` is how many seconds
    `start` and each request ride out the loss of every coordinator. A service with no actions needs no `db`.
    An instance of a class in `errors` is raised as itself on a repeat of a key, and by a call whose join raised it.
    """

    def __init__(
        self,
        *,
        service: str,
        coordinator: str | Sequence[str],
        db: Database | None = None,
        token: Token = None,
        tls: TlsSource = None,
        classes: Iterable[ValueClass[Any]] = (),
        errors: Iterable[type[Exception]] = (),
        create_tables: bool = True,
        patience: float = 10.0,
    ) -> None:
        if not isinstance(service, str) or not re.fullmatch(r"[ -~]{1,100}", service):
            raise invalid("service is a name of 1 to 100 printable ASCII characters.")
        if not isinstance(db, Database | None):
            raise invalid("db is made by Database.sqlite, Database.postgres or Database.mysql.")
        self._name, self._create_tables = service, create_tables
        self._codec, self._context = Codec(classes), Context()
        refusals = Refusals(errors, self._codec)
        self._connection = Connection(coordinator, token, tls, check_seconds("patience", patience), refusals)
        parts = (refusals, self._connection, self._codec, self._context)
        self._participant = Participant(service, Pool(db), *parts) if db else None
        self._lifecycles = Lifecycles(service, *parts)
        self._holds = Holds(service, self._connection, self._codec)
        self._service = Service(service, self._connection, self._participant)

    def start(self) -> None:
        """Creates the tables and connects. Raises UNAVAILABLE, UNAUTHENTICATED or PERMISSION_DENIED."""
        self._service.start(create_tables=self._create_tables)

    def stop(self) -> None:
        """Refuses new transactions and joins, waits a while for what is under way, and disconnects."""
        self._service.stop()

    def __enter__(self) -> Tercet:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def transaction_id(self) -> str | None:
        """That of the transaction that the calling code is in, if any."""
        return scope.transaction_id if (scope := self._context.scope) else None

    def action(
        self,
        *,
        cancel: Callable[Concatenate[Tx, P], object],
        confirm: Callable[Concatenate[Tx, P], object] | None = None,
        name: str | None = None,
        version: int = 1,
        upgrade: Upgrade | None = None,
    ) -> Callable[[Callable[Concatenate[Tx, P], T]], Callable[P, T]]:
        """Decorates a try. Each handler gets a `Tx` and the call's arguments, and has one effect on the database.

        The decorated function gives the try's result or raises its error. Outside a transaction it is NO_TRANSACTION.
        `name`, by default the function's, is stored with each branch: keep it while any is unfinished.
        Raise `version` when the arguments change shape: `upgrade(arguments, from_version)` then gives the new list.
        """

        def declare(body: Callable[Concatenate[Tx, P], T]) -> Callable[P, T]:
            participant = self._participant
            if participant is None or self._service.started:
                raise invalid("Declare actions before start(), on a Tercet that has a db.")
            named = getattr(body, "__name__", "") if name is None else name
            action = Action(named, body, confirm, cancel, version, upgrade)
            check_action(action, participant.actions)
            participant.actions.update(dict.fromkeys(action.names(), action))
            signature = inspect.signature(body)

            @functools.wraps(body)
            def call(*args: P.args, **kwargs: P.kwargs) -> T:
                scope = self._context.require_scope(action.name)
                with scope.step(action.name) as position:
                    bound = signature.bind(None, *args, **kwargs)
                    bound.apply_defaults()
                    return cast(T, participant.run_try(action, scope, position, list(bound.args[1:])))

            return call

        return declare

    def transaction(
        self,
        body: Callable[[], T],
        *,
        key: str | None = None,
        fingerprint: object = None,
        retry_cancelled: bool = False,
        timeout: float = 60.0,
    ) -> T:
        """Runs `body`. Returning commits and gives its result; raising cancels and raises the same error.

        Any error but OUTCOME_UNKNOWN means that this run will never be confirmed. With a `key` it runs once: a repeat
        gives the first run's result or TRANSACTION_CANCELLED, or CONFLICT if its `fingerprint` differs. Inside
        another transaction it is a part of that one.
        """
        self._context.refuse_in_phase_two("transaction()")
        if scope := self._context.scope:
            with self._lifecycles.part(scope):
                if key is not None:
                    raise invalid("A transaction inside another is a part of that one, so it cannot have a key.")
                return finished(body())
        begin = self._begin_request(key, fingerprint, retry_cancelled, timeout)
        with self._service.admit():
            return cast(T, self._lifecycles.transaction(body, begin)[1])

    def prepare(
        self,
        body: Callable[[], T],
        *,
        hold: float,
        key: str | None = None,
        fingerprint: object = None,
        retry_cancelled: bool = False,
        timeout: float = 60.0,
    ) -> Prepared[T]:
        """Reserves now, and leaves the decision to `confirm` or `cancel`. After `hold` seconds it is cancelled.

        Keys and errors are as for `transaction`. A repeat of the key does not change the hold.
        """
        self._context.refuse_in_phase_two("prepare()")
        if scope := self._context.scope:
            with scope.step():
                raise invalid("prepare() cannot run inside another transaction, which makes the one decision.")
        hold_ms, begin = check_hold(hold), self._begin_request(key, fingerprint, retry_cancelled, timeout)
        if key is not None:
            # A prepare and a transaction end differently, so one is never a repeat of the other.
            begin.fingerprint = f"prepare {begin.fingerprint}"
        with self._service.admit():
            state, result = self._lifecycles.transaction(body, begin, hold_ms)
        return Prepared(state.transaction_id, result, expiry_of(state))

    def confirm(self, transaction_id: str | None = None, *, key: str | None = None, value: object = None) -> None:
        """Confirms a prepared transaction. Each confirm reads `value` as `tx.decision`, and cannot refuse it.

        Raises TRANSACTION_CANCELLED if that came first, and CONFLICT if it was confirmed with another value, or none.
        """
        ref = check_ref("confirm", transaction_id, key)
        with self._service.admit():
            self._holds.confirm(ref, value)

    def cancel(self, transaction_id: str | None = None, *, key: str | None = None, reason: str | None = None) -> None:
        """Cancels an undecided transaction of this service. Raises CONFLICT if it is confirmed."""
        ref = check_ref("cancel", transaction_id, key)
        with self._service.admit():
            self._holds.cancel(ref, check_reason(reason))

    def extend(self, transaction_id: str | None = None, *, key: str | None = None, hold: float) -> datetime:
        """Makes the hold end `hold` seconds from now, unless it ends later already, and gives its end.

        Raises TRANSACTION_CANCELLED if the hold has ended or was cancelled, and CONFLICT if it is confirmed.
        """
        ref = check_ref("extend", transaction_id, key)
        with self._service.admit():
            return self._holds.extend(ref, check_hold(hold))

    @contextmanager
    def call(self) -> Iterator[dict[str, str]]:
        """One request to a service that joins. Gives the headers to send; the block must raise if the request fails.

        Sending them again in it is a redelivery, with no second effect. Outside a transaction there are none.
        """
        scope = self._context.scope
        if scope is None:
            yield {}
            return
        with scope.step() as position:
            if scope.local:
                scope.local.called_out = True
            try:
                yield {NAME: str(Header(self._connection.log_id, scope.transaction_id, position))}
            except Exception as error:
                refusal = self._lifecycles.failed_call(scope.transaction_id, position, error)
                if refusal is error:
                    raise
                raise refusal from error
            scope.usage.add(Usage(calls=[position]))

    @contextmanager
    def join(self, headers: Headers) -> Iterator[None]:
        """Runs the block in the caller's transaction or, with no header, in none. Answer only after the block ends.

        `headers` is a mapping or pairs. A malformed header is INVALID_ARGUMENT, and one of another log CONFLICT.
        """
        self._context.refuse_in_handler("join()")
        header = find_header(headers)
        with self._service.admit(), self._lifecycles.join(header) if header else self._context.enter(None):
            yield

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """If the block raises, all that it reserved is cancelled, and the transaction can go on from the error."""
        self._context.refuse_in_handler("attempt()")
        with self._lifecycles.attempt(self._context.require_scope("attempt()")):
            yield

    def status(self, transaction_id: str | None = None, *, key: str | None = None) -> str | None:
        """Such as "confirming" or "cancelled". None if the log has no such transaction."""
        state = self._find(check_ref("status", transaction_id, key))
        return pb.TransactionStatus.Name(state.status).removeprefix("TRANSACTION_STATUS_").lower() if state else None

    def expires_at(self, transaction_id: str | None = None, *, key: str | None = None) -> datetime | None:
        """The end of its hold, by the log's clock. None if it has none, or if the log has no such transaction."""
        state = self._find(check_ref("expires_at", transaction_id, key))
        return expiry_of(state) if state else None

    def _find(self, ref: pb.Ref) -> pb.TransactionState | None:
        try:
            with self._service.admit():
                answer = self._connection.ask(pb.Question(status=pb.StatusRequest(ref=ref, service=self._name)))
        except TercetError as error:
            if error.code == "NOT_FOUND":
                return None
            raise
        return answer.status.state

    def _begin_request(
        self, key: str | None, fingerprint: object, retry_cancelled: bool, timeout: float
    ) -> pb.BeginRequest:
        if key is None and (fingerprint is not None or retry_cancelled):
            raise invalid("fingerprint and retry_cancelled need a key.")
        return pb.BeginRequest(
            service=self._name,
            timeout_ms=max(1, round(check_seconds("timeout", timeout) * 1000)),
            key=check_key("key", key),
            fingerprint=None if fingerprint is None else self._codec.digest(fingerprint),
            retry_cancelled=retry_cancelled,
        )
