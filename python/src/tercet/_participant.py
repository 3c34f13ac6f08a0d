"""Runs the three phases of a service's actions."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from ._barrier import Barrier
from ._codec import Codec
from ._connection import Connection
from ._database import Pool
from ._error_text import message_of
from ._errors import PermanentError, Reason, TercetError, invalid, read_reason
from ._local import LocalTransaction, Tx
from ._purge import RETENTION_SECONDS
from ._refusals import Refusals
from ._scope import Context, Scope, Usage, finished
from .v1 import coordinator_pb2 as pb

log = logging.getLogger("tercet")

Handler = Callable[..., object]
Upgrade = Callable[[list[Any], int], Sequence[object]]

# A try that stalled for longer could outlive the purge of its own cancel's row.
TRY_MAX_SECONDS = RETENTION_SECONDS / 2
REPLAY_SECONDS = 10.0


@dataclass(frozen=True)
class Action:
    name: str
    body: Handler
    confirm: Handler | None
    cancel: Handler
    version: int = 1
    upgrade: Upgrade | None = None

    def names(self) -> list[str]:
        """Those under which work of each version up to its own is logged. It is sent no other work."""
        return [self.name, *(f"{self.name}@{version}" for version in range(2, self.version + 1))]

    def arguments(self, logged_as: str, stored: list[Any]) -> Sequence[object]:
        version = self.names().index(logged_as) + 1
        if version == self.version:
            return stored
        if self.upgrade is None:
            raise invalid(f"{self.name} is at version {self.version}, and needs an upgrade= from version {version}.")
        upgraded = finished(self.upgrade(stored, version))
        if not isinstance(upgraded, list | tuple):
            raise invalid(f"The upgrade of {self.name} must return the list of arguments.")
        return upgraded


class Participant:
    def __init__(
        self, service: str, pool: Pool, refusals: Refusals, connection: Connection, codec: Codec, context: Context
    ) -> None:
        self.pool, self._refusals = pool, refusals
        self.actions: dict[str, Action] = {}
        self.identity = ""
        self._service, self._connection, self._codec, self._context = service, connection, codec, context

    def run_try(self, action: Action, scope: Scope, position: str, arguments: list[object]) -> Any:
        transaction_id, payload = scope.transaction_id, self._codec.encode(arguments)
        # What cannot be read back could never be cancelled, so this comes before Register.
        self._codec.decode(payload)
        request = pb.RegisterRequest(
            transaction_id=transaction_id,
            position=position,
            service=self._service,
            action=action.names()[-1],
            database=self.identity,
            payload=payload,
            digest=self._codec.digest(arguments),
            takes_value=True,
        )
        state = self._connection.ask(pb.Question(register=request)).register.state
        trying = state.status == pb.TRANSACTION_STATUS_TRYING

        def run_body(local: LocalTransaction) -> bytes:
            inner = Scope(transaction_id, position, scope, local)
            with self._context.enter(inner):
                result = self._handle(action.body, Tx(local, transaction_id, position), self._codec.decode(payload))
            used = {"used": asdict(inner.usage)} if inner.usage != Usage() else {}
            return self._codec.encode({"result": result, **used})

        def behind_barrier(local: LocalTransaction) -> tuple[Any, Usage]:
            barrier = Barrier(local, self._connection.log_id, transaction_id, position)
            return self._read_record(barrier.run_try(lambda: run_body(local)) if trying else barrier.replay_try())

        if scope.local:
            with scope.one_at_a_time:
                result, usage = behind_barrier(scope.local)
        else:
            seconds = min(state.remaining_ms / 1000, TRY_MAX_SECONDS) if trying else REPLAY_SECONDS
            result, usage = self.pool.transact(behind_barrier, seconds, self._late(action, transaction_id, trying))
        scope.usage.add(Usage(tries=[position]))
        scope.usage.add(usage)
        return result

    def run_work(self, work: pb.Work) -> pb.Outcome:
        """Call it in a thread of its own."""
        self._context.in_phase_two.set(True)
        try:
            value_unread = self._settle(work)
        except BaseException as error:
            message = "Phase two of %r failed in transaction %s, and will be retried."
            log.warning(message, work.action, work.transaction_id, exc_info=error)
            failed = pb.Outcome.Failed(message=message_of(error), permanent=isinstance(error, PermanentError))
            return pb.Outcome(work_id=work.work_id, failed=failed)
        return pb.Outcome(work_id=work.work_id, done=pb.Outcome.Done(value_unread=value_unread))

    def _settle(self, work: pb.Work) -> bool:
        """Says whether it is known to have left the decision's value unread. A repeat runs nothing, and cannot tell."""
        action = self.actions.get(work.action)
        if action is None or work.phase not in (pb.PHASE_CONFIRM, pb.PHASE_CANCEL):
            raise invalid(f"{self._service} cannot run phase {work.phase} of {work.action!r}.")
        confirming = work.phase == pb.PHASE_CONFIRM
        reason = self._refusals.open(read_reason(work.reason)) if work.HasField("reason") else None
        unread = False

        def read_decision() -> Any:
            nonlocal unread
            unread = False
            return self._codec.for_other_services().decode(work.value) if work.HasField("value") else None

        def behind_barrier(local: LocalTransaction) -> None:
            def run_handler(record: bytes) -> None:
                nonlocal unread
                unread = work.HasField("value")
                if handler := action.confirm if confirming else action.cancel:
                    result = self._read_record(record)[0]
                    tx = Tx(local, work.transaction_id, work.position, result, read_decision, reason)
                    self._handle(handler, tx, action.arguments(work.action, self._codec.decode(work.payload)))

            barrier = Barrier(local, self._connection.log_id, work.transaction_id, work.position)
            (barrier.confirm if confirming else barrier.cancel)(run_handler)

        late = TercetError("UNAVAILABLE", f"It took over {work.timeout_ms} ms, and was rolled back.")
        self.pool.transact(behind_barrier, work.timeout_ms / 1000, late)
        return unread

    def _handle(self, handler: Handler, tx: Tx, arguments: Sequence[object]) -> object:
        try:
            return finished(handler(tx, *arguments))
        finally:
            tx._end()

    def _read_record(self, record: bytes) -> tuple[Any, Usage]:
        fields = self._codec.decode(record) if record else {}
        return fields.get("result"), Usage(**fields.get("used", {}))

    def _late(self, action: Action, transaction_id: str, trying: bool) -> TercetError:
        if not trying:
            return TercetError("UNAVAILABLE", f"The stored result of {action.name} stayed locked.", transaction_id)
        message = f"{action.name} had not ended at the transaction's deadline, and was rolled back."
        reason = Reason("timeout", self._service, action.name, message)
        return TercetError("TRANSACTION_CANCELLED", message, transaction_id, reason)
