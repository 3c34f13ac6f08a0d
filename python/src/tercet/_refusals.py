"""Typed refusals: errors of the classes in `errors`, on their way into the log and out of it."""

import logging
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ._codec import Codec
from ._error_text import message_of
from ._errors import Reason, TercetError, invalid
from ._scope import Failure, Scope

log = logging.getLogger("tercet")

PAYLOAD_MAX_BYTES = 16 * 1024
NAME_MAX_CHARS = 100
# On an error that stands for another service's refusal: its reason, and the transaction in which that was heard.
REASON, HEARD_IN = "tercet_reason", "_tercet_heard_in"


class Refusals:
    def __init__(self, classes: Iterable[type[Exception]], codec: Codec) -> None:
        self._codec = codec
        self._classes: dict[str, type[Exception]] = {}
        for kind in classes if isinstance(classes, Iterable) else [None]:
            if not isinstance(kind, type) or not issubclass(kind, Exception) or kind in (Exception, TercetError):
                raise invalid("errors is a list of your own classes of exception.")
            if kind.__name__ in self._classes or len(kind.__name__) > NAME_MAX_CHARS:
                raise invalid(f"Each class in errors needs a name of its own, of up to {NAME_MAX_CHARS} characters.")
            self._classes[kind.__name__] = kind

    def __bool__(self) -> bool:
        return bool(self._classes)

    def name_of(self, error: BaseException) -> str | None:
        """That of the nearest class that is registered."""
        return next((kind.__name__ for kind in type(error).__mro__ if self._classes.get(kind.__name__) is kind), None)

    def reason(self, service: str, scope: Scope, raised: BaseException) -> Reason:
        """What the log is told of a scope that ended badly. A refusal that it raised counts before an earlier one."""
        first = scope.failure or Failure(raised)
        for cause in [first] if first.error is raised else [Failure(raised), first]:
            error = cause.error
            if getattr(error, HEARD_IN, None) == scope.transaction_id:
                heard: Reason = getattr(error, REASON)
                return heard
            if name := self.name_of(error):
                payload = self._encode(name, error)
                return Reason("error", service, cause.action, message_of(error), name=name, payload=payload)
        return scope.reason(service, raised)

    def open(self, reason: Reason) -> Reason:
        content = self._decode(reason)
        return replace(reason, fields=content["fields"]) if content else reason

    def rebuild(self, error: Exception, reason: Reason | None, transaction_id: str) -> Exception:
        """The refusal in `reason`, with `error` as its cause. Failing that, `error` itself."""
        if reason is None or reason.name is None:
            return error
        kind, reason = self._classes.get(reason.name), self.open(reason)
        if isinstance(error, TercetError):
            error.reason = reason
        if kind and (content := self._decode(reason)):
            # Its constructor is not run, since nothing says what that takes.
            cause, error = error, kind.__new__(kind)
            BaseException.__init__(error, content["message"])
            vars(error).update(content["fields"])
            BaseException.__setattr__(error, "__cause__", cause)
        vars(error).update({REASON: reason, HEARD_IN: transaction_id})
        return error

    def _encode(self, name: str, error: BaseException) -> bytes | None:
        fields = {
            key: value
            for key, value in vars(error).items()
            if key not in (REASON, HEARD_IN) and not key.startswith("__") and not isinstance(value, BaseException)
        }
        try:
            payload = self._codec.encode({"message": str(error), "fields": fields})
            if len(payload) > PAYLOAD_MAX_BYTES:
                raise TercetError("LIMIT_EXCEEDED", f"They take over {PAYLOAD_MAX_BYTES} bytes.")
        except Exception as problem:
            log.error("The fields of %s cannot be stored, so others get only its name. %s", name, message_of(problem))
            return None
        return payload

    def _decode(self, reason: Reason) -> dict[str, Any] | None:
        if reason.payload is None:
            return None
        with suppress(TercetError):
            match self._codec.for_other_services().decode(reason.payload):
                case {"message": str(message), "fields": dict(fields)}:
                    return {"message": message, "fields": fields}
        log.warning("The fields of the refusal %r cannot be read.", reason.name)
        return None
