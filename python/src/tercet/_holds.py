"""Confirms, cancels and extends a prepared transaction from outside it."""

import logging
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from typing import Generic, TypeVar

from ._codec import Codec
from ._connection import Connection
from ._errors import TercetError
from ._lifecycles import LONG_WAIT_MS, SHORT_WAIT_MS, unknown_outcome
from .v1 import coordinator_pb2 as pb

log = logging.getLogger("tercet")

T = TypeVar("T")

EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)


@dataclass(frozen=True)
class Prepared(Generic[T]):
    """What `prepare` gives. `expires_at` is the end of the hold by the log's clock, or None on an old coordinator."""

    transaction_id: str
    result: T
    expires_at: datetime | None


def expiry_of(state: pb.TransactionState) -> datetime | None:
    return EPOCH + timedelta(milliseconds=state.expires_ms) if state.HasField("expires_ms") else None


class Holds:
    def __init__(self, service: str, connection: Connection, codec: Codec) -> None:
        self._service, self._connection, self._codec = service, connection, codec

    def confirm(self, ref: pb.Ref, value: object) -> None:
        decide = pb.DecideRequest(ref=ref, service=self._service, decision=pb.PHASE_CONFIRM, wait_ms=SHORT_WAIT_MS)
        if value is not None:
            decide.value.payload, decide.value.digest = self._codec.encode(value), self._codec.digest(value)
        state = self._ask_once_sealed(pb.Question(decide=decide), None if value is None else "decisionValue")
        if state.value_unread:
            message = "Transaction %s was confirmed with a value that no confirm read, so it had no effect."
            log.warning(message, state.transaction_id)

    def cancel(self, ref: pb.Ref, reason: str | None) -> None:
        why = pb.Reason(kind=pb.REASON_KIND_OPERATOR, service=self._service, message=reason or "cancel() was called.")
        decide = pb.DecideRequest(
            ref=ref, service=self._service, decision=pb.PHASE_CANCEL, reason=why, wait_ms=SHORT_WAIT_MS
        )
        self._ask_once_sealed(pb.Question(decide=decide), None if reason is None else "cancelReason")

    def extend(self, ref: pb.Ref, hold_ms: int) -> datetime:
        extend = pb.ExtendRequest(ref=ref, service=self._service, hold_ms=hold_ms)
        return EPOCH + timedelta(milliseconds=self._ask_once_sealed(pb.Question(extend=extend), "extend").expires_ms)

    def _ask_once_sealed(self, question: pb.Question, feature: str | None) -> pb.TransactionState:
        """A request that finds the transaction still trying has done nothing, and is made again when that has ended."""
        deciding = question.HasField("decide")
        ref = question.decide.ref if deciding else question.extend.ref
        try:
            while True:
                answer = self._connection.ask(question, SHORT_WAIT_MS, feature=feature)
                state = answer.decide.state if deciding else answer.extend.state
                if state.status != pb.TRANSACTION_STATUS_TRYING:
                    return state
                # By id from here on, since the key may pass to a fresh run.
                ref.transaction_id = state.transaction_id
                wait = pb.StatusRequest(ref=ref, service=self._service, until=pb.MILESTONE_SEALED, wait_ms=LONG_WAIT_MS)
                self._connection.ask(pb.Question(status=wait), LONG_WAIT_MS)
        except TercetError as error:
            if error.code in ("UNAVAILABLE", "INTERNAL"):
                raise unknown_outcome(ref.transaction_id or None) from error
            raise
