"""What a transaction, a join and an attempt each tell the coordinator."""

import secrets
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from typing import Any

from ._codec import Codec
from ._connection import Connection
from ._errors import TercetError, cancelled, read_reason, write_reason
from ._header import Header
from ._refusals import Refusals
from ._scope import Context, Failure, Scope, Usage, finished
from .v1 import coordinator_pb2 as pb

SHORT_WAIT_MS = 2_000
LONG_WAIT_MS = 10_000
UNSEALED = (pb.TRANSACTION_STATUS_TRYING,)
UNDECIDED = (pb.TRANSACTION_STATUS_TRYING, pb.TRANSACTION_STATUS_PREPARED)


class Lifecycles:
    def __init__(
        self, service: str, refusals: Refusals, connection: Connection, codec: Codec, context: Context
    ) -> None:
        self._refusals = refusals
        self._service, self._connection, self._codec, self._context = service, connection, codec, context

    def transaction(
        self, body: Callable[[], object], begin: pb.BeginRequest, hold_ms: int | None = None
    ) -> tuple[pb.TransactionState, Any]:
        """Gives the state and the result. With `hold_ms` it stops at prepared."""
        until, awaited = (pb.MILESTONE_SEALED, UNSEALED) if hold_ms else (pb.MILESTONE_DECIDED, UNDECIDED)
        retry_until = time.monotonic() + begin.timeout_ms / 1000
        while True:
            begin.transaction_id = f"{time.time_ns() // 1_000_000:012x}{secrets.token_hex(12)}"
            state = self._begin(begin)
            if state.transaction_id == begin.transaction_id:
                if state.HasField("reason"):
                    raise self._rebuilt(cancelled(state))
                return self._run(body, Scope(state.transaction_id, ""), hold_ms, keyed=begin.HasField("key"))
            with _outcome_unknown(state.transaction_id):
                while state.status in awaited:
                    state = self._await(state, until, LONG_WAIT_MS)
                if not state.HasField("reason"):
                    return state, self._codec.decode(state.result)
            if not begin.retry_cancelled or time.monotonic() >= retry_until:
                raise self._rebuilt(cancelled(state))
            self._await(state, pb.MILESTONE_SETTLED, SHORT_WAIT_MS)

    @contextmanager
    def join(self, header: Header) -> Iterator[None]:
        if header.log != self._connection.log_id:
            message = "The caller's coordinator has another log than this service's. They must share a store."
            raise TercetError("CONFLICT", message, header.tx)
        scope = Scope(header.tx, header.at)
        try:
            with self._context.enter(scope):
                yield
        except Exception as error:
            reason = write_reason(self._refusals.reason(self._service, scope, error))
            explain = pb.ExplainRequest(transaction_id=header.tx, position=header.at, reason=reason)
            with suppress(TercetError):
                self._connection.ask(pb.Question(explain=explain), patience=SHORT_WAIT_MS / 1000)
            raise
        report = pb.ReportRequest(transaction_id=header.tx, position=header.at, used=pb.Usage(**asdict(scope.usage)))
        self._connection.ask(pb.Question(report=report))

    def failed_call(self, transaction_id: str, position: str, error: Exception) -> Exception:
        """What a failed call raises. A join tells the log why it failed before it answers."""
        if self._refusals.name_of(error):
            return error
        ref = pb.Ref(transaction_id=transaction_id)
        request = pb.StatusRequest(ref=ref, service=self._service, failed_at=position)
        try:
            state = self._connection.ask(pb.Question(status=request), patience=SHORT_WAIT_MS / 1000).status.state
        except TercetError:
            return error
        return self._refusals.rebuild(error, read_reason(state.explanation), transaction_id)

    @contextmanager
    def attempt(self, outer: Scope) -> Iterator[None]:
        with outer.step(poisons=False) as position:
            scope = Scope(outer.transaction_id, position, outer)
            try:
                with self._context.enter(scope):
                    yield
            except BaseException as error:
                self._end_attempt(scope, write_reason(self._refusals.reason(self._service, scope, error)))
                raise
            self._end_attempt(scope, None)
            outer.usage.add(Usage(attempts=[position]))
            outer.usage.add(scope.usage)

    @contextmanager
    def part(self, outer: Scope) -> Iterator[None]:
        """A transaction inside another, of which the coordinator hears nothing."""
        with outer.step() as position:
            scope = Scope(outer.transaction_id, position, outer, outer.local)
            scope.one_at_a_time = outer.one_at_a_time
            try:
                with self._context.enter(scope):
                    yield
            finally:
                if scope.failure:
                    outer.poison(scope.failure)
            outer.usage.add(scope.usage)

    def _begin(self, begin: pb.BeginRequest) -> pb.TransactionState:
        try:
            return self._connection.ask(pb.Question(begin=begin)).begin.state
        except TercetError as error:
            # It may have begun all the same, and would keep repeats of its key waiting until the timeout.
            if begin.HasField("key") and error.code in ("UNAVAILABLE", "INTERNAL"):
                scope = Scope(begin.transaction_id, "")
                threading.Thread(target=self._give_up, args=[scope, error], name="tercet-cancel", daemon=True).start()
            raise

    def _give_up(self, scope: Scope, error: BaseException) -> None:
        """With no Commit sent, the deadline would cancel too."""
        with suppress(TercetError):
            self._cancel(scope, error)

    def _run(
        self, body: Callable[[], object], scope: Scope, hold_ms: int | None, *, keyed: bool
    ) -> tuple[pb.TransactionState, object]:
        try:
            with self._context.enter(scope):
                result = finished(body())
            stored = self._codec.encode(result) if keyed else None
        except BaseException as error:
            self._give_up(scope, error)
            raise
        return self._commit(scope, stored, hold_ms), result

    def _commit(self, scope: Scope, result: bytes | None, hold_ms: int | None) -> pb.TransactionState:
        commit = pb.CommitRequest(
            transaction_id=scope.transaction_id,
            service=self._service,
            used=pb.Usage(**asdict(scope.usage)),
            result=result,
            hold_ms=hold_ms,
            report_wait_ms=SHORT_WAIT_MS,
            wait_ms=SHORT_WAIT_MS,
        )
        try:
            return self._connection.ask(pb.Question(commit=commit), 2 * SHORT_WAIT_MS).commit.state
        except TercetError as error:
            if error.code != "TRANSACTION_CANCELLED":
                with _outcome_unknown(scope.transaction_id):
                    if error.code == "UNAVAILABLE":
                        raise
                    # An earlier copy may have been granted, and then this is refused.
                    self._cancel(scope, error)
            elif (refusal := self._rebuilt(error)) is not error:
                raise refusal from error
            raise

    def _rebuilt(self, error: TercetError) -> Exception:
        return self._refusals.rebuild(error, error.reason, error.transaction_id or "")

    def _cancel(self, scope: Scope, error: BaseException) -> None:
        decide = pb.DecideRequest(
            ref=pb.Ref(transaction_id=scope.transaction_id),
            service=self._service,
            decision=pb.PHASE_CANCEL,
            reason=write_reason(self._refusals.reason(self._service, scope, error)),
            failed_at=scope.failure.position if scope.failure else None,
            wait_ms=SHORT_WAIT_MS,
        )
        self._connection.ask(pb.Question(decide=decide), SHORT_WAIT_MS)

    def _await(self, state: pb.TransactionState, until: pb.Milestone, wait_ms: int) -> pb.TransactionState:
        ref = pb.Ref(transaction_id=state.transaction_id)
        request = pb.StatusRequest(ref=ref, service=self._service, until=until, wait_ms=wait_ms)
        return self._connection.ask(pb.Question(status=request), wait_ms).status.state

    def _end_attempt(self, scope: Scope, reason: pb.Reason | None) -> None:
        """With a reason it is abandoned."""
        keep = reason is None
        request = pb.EndAttemptRequest(
            transaction_id=scope.transaction_id,
            position=scope.position,
            keep=keep,
            reason=reason,
            wait_ms=SHORT_WAIT_MS,
        )
        try:
            while True:
                ended = self._connection.ask(pb.Question(end_attempt=request), SHORT_WAIT_MS).end_attempt
                if keep or ended.settled:
                    return
                if ended.remaining_ms <= 0:
                    message = "The deadline passed before a failed attempt's cancels had run."
                    raise TercetError("TRANSACTION_CANCELLED", message, scope.transaction_id)
        except BaseException as error:
            for around in scope.lineage():
                around.poison(Failure(error, scope.position))
            raise


@contextmanager
def _outcome_unknown(transaction_id: str) -> Iterator[None]:
    try:
        yield
    except TercetError as error:
        raise unknown_outcome(transaction_id) from error


def unknown_outcome(transaction_id: str | None) -> TercetError:
    subject = f"transaction {transaction_id}" if transaction_id else "the transaction"
    message = f"The outcome of {subject} is unknown. Repeat it with its key, or ask status()."
    return TercetError("OUTCOME_UNKNOWN", message, transaction_id)
