from dataclasses import dataclass, field
from typing import Any

from .v1 import coordinator_pb2 as pb


@dataclass(frozen=True)
class Canceller:
    """Who asked for a cancel. `kind` is "service" or "operator"."""

    kind: str
    name: str


@dataclass(frozen=True)
class Reason:
    """Why a transaction was cancelled. `kind` is "error", "timeout" or "operator"."""

    kind: str
    service: str
    action: str | None
    message: str
    by: Canceller | None = None
    name: str | None = None
    """If the cause was an error of a class in its service's `errors`, the name of that class."""
    fields: dict[str, Any] | None = field(default=None, hash=False)
    """That error's own attributes, if they could be stored and can be read here."""
    payload: bytes | None = field(default=None, repr=False, compare=False)


class TercetError(Exception):
    """Everything that Tercet itself raises. `code` is stable: see docs/errors.md."""

    def __init__(
        self, code: str, message: str, transaction_id: str | None = None, reason: Reason | None = None
    ) -> None:
        super().__init__(message)
        self.code = code
        self.transaction_id = transaction_id
        self.reason = reason


class PermanentError(Exception):
    """Raised by a confirm or a cancel, flags the transaction stuck at once. It is still retried, slowly."""


KINDS = {"error": pb.REASON_KIND_ERROR, "timeout": pb.REASON_KIND_TIMEOUT, "operator": pb.REASON_KIND_OPERATOR}


def read_reason(reason: pb.Reason) -> Reason:
    kind = next((name for name, number in KINDS.items() if number == reason.kind), "error")
    by = Canceller("service" if reason.by.kind == pb.CANCELLER_KIND_SERVICE else "operator", reason.by.name)
    return Reason(
        kind,
        reason.service,
        reason.action or None,
        reason.message,
        by if reason.HasField("by") else None,
        name=reason.name or None,
        payload=reason.payload or None,
    )


def write_reason(reason: Reason) -> pb.Reason:
    return pb.Reason(
        kind=KINDS[reason.kind],
        service=reason.service,
        action=reason.action,
        message=reason.message,
        name=reason.name,
        payload=reason.payload,
    )


def read_error(error: pb.Error) -> TercetError:
    reason = read_reason(error.reason) if error.HasField("reason") else None
    return TercetError(error.code, error.message, error.transaction_id or None, reason)


def cancelled(state: pb.TransactionState) -> TercetError:
    reason = read_reason(state.reason)
    origin = f"by the {reason.by.kind} {reason.by.name}" if reason.by else f"{reason.kind} in {reason.service}"
    message = f"Transaction {state.transaction_id} was cancelled ({origin}): {reason.message}"
    return TercetError("TRANSACTION_CANCELLED", message, state.transaction_id, reason)


def invalid(message: str) -> TercetError:
    return TercetError("INVALID_ARGUMENT", message)
