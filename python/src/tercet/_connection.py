"""Keeps a stream open to one of the coordinators, and repeats requests across streams."""

import itertools
import logging
import re
import threading
import time
from collections.abc import Callable, Sequence
from concurrent import futures
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import grpc

from ._backoff import backoff_seconds
from ._errors import TercetError, invalid, read_error
from ._refusals import Refusals
from ._stream import WELCOME_WAIT_SECONDS, Stream
from .v1 import coordinator_pb2 as pb

log = logging.getLogger("tercet")

CHANNEL_OPTIONS = (
    ("grpc.max_receive_message_length", 8 * 1024 * 1024),
    ("grpc.keepalive_time_ms", 2_000),
    ("grpc.keepalive_timeout_ms", 3_000),
    ("grpc.http2.ping_timeout_ms", 3_000),
    ("grpc.http2.max_pings_without_data", 0),
    # Otherwise a new channel inherits an old one's backoff, which grows to minutes.
    ("grpc.use_local_subchannel_pool", 1),
)


@dataclass(frozen=True)
class Tls:
    """All in PEM. With no `ca`, gRPC's own authorities are trusted. `cert` and `key` make it mutual."""

    ca: bytes | None = None
    cert: bytes | None = None
    key: bytes | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not all(isinstance(pem, bytes | None) for pem in (self.ca, self.cert, self.key)):
            raise invalid("Tls takes the bytes of PEM files, not their paths or text.")
        if (self.cert is None) != (self.key is None):
            raise invalid("Mutual TLS needs both cert and key.")


Token = str | Callable[[], str] | None
TlsSource = Tls | Callable[[], Tls] | None


class Connection:
    def __init__(
        self, coordinator: str | Sequence[str], token: Token, tls: TlsSource, patience: float, refusals: Refusals
    ) -> None:
        self._refusals = refusals
        self._addresses = [coordinator] if isinstance(coordinator, str) else list(coordinator)
        if not self._addresses or not all(re.fullmatch(r"[^\s/@,]+:\d+", str(one)) for one in self._addresses):
            raise invalid("coordinator is host:port, or a list of them.")
        self._token, self._tls, self._patience = token, tls, patience
        self._changed = threading.Condition()
        self._closed = threading.Event()
        self._stream: Stream | None = None
        self._reader: threading.Thread | None = None
        self._problem = TercetError("UNAVAILABLE", "No coordinator has answered yet.")
        self._hello = pb.Hello()
        self.log_id = ""

    def open(self, hello: pb.Hello, on_work: Callable[[Stream, pb.Work], None]) -> None:
        self._hello = hello
        self._reader = threading.Thread(target=self._keep_open, args=[on_work], name="tercet-stream", daemon=True)
        self._reader.start()
        with self._changed:
            if not self._changed.wait_for(lambda: self.log_id or self._problem.code != "UNAVAILABLE", self._patience):
                raise self._unavailable()
            if not self.log_id:
                raise self._problem

    def ask(
        self, question: pb.Question, waits_ms: int = 0, patience: float | None = None, feature: str | None = None
    ) -> pb.Answer:
        """After UNAVAILABLE, the request may or may not have had its effect. Each copy needs the `feature`."""
        deadline = time.monotonic() + (patience or self._patience) + waits_ms / 1000
        copies = 0
        for failures in itertools.count():
            with self._changed:
                self._changed.wait_for(lambda: self._stream or self._closed.is_set(), deadline - time.monotonic())
                stream = self._stream
            if stream and feature and feature not in stream.features:
                message = f"This needs a newer coordinator, which has the feature {feature}. Upgrade every one first."
                raise TercetError("UNAVAILABLE" if copies else "INVALID_ARGUMENT", message)
            answer = None
            copies += stream is not None
            with suppress(futures.TimeoutError):
                answer = stream.ask(question).result(deadline - time.monotonic()) if stream else None
            if answer and not answer.HasField("error"):
                return answer
            if answer and copies > 1 and _hides_earlier_copy(question, answer.error):
                message = f"An earlier copy may have been served, and the latest was refused: {answer.error.message}"
                answer = pb.Answer(error=pb.Error(code="UNAVAILABLE", message=message))
            if answer and answer.error.code != "UNAVAILABLE":
                error = read_error(answer.error)
                error.reason = error.reason and self._refusals.open(error.reason)
                raise error
            if time.monotonic() >= deadline or self._closed.wait(backoff_seconds(failures)):
                break
        raise read_error(answer.error) if answer else self._unavailable()

    def take_no_more_work(self) -> None:
        with self._changed:
            self._hello.capacity = 0
            if self._stream:
                self._stream.send(pb.ParticipateRequest(hello=self._hello))

    def close(self) -> None:
        with self._changed:
            self._closed.set()
            self._changed.notify_all()
            stream = self._stream
        if stream and self._reader:
            stream.finish()
            self._reader.join(WELCOME_WAIT_SECONDS)
            stream.abort()

    def _unavailable(self) -> TercetError:
        if self._closed.is_set():
            return TercetError("UNAVAILABLE", "Tercet has stopped.")
        detail = "The stream is open." if self._stream else self._problem
        return TercetError("UNAVAILABLE", f"No coordinator answered within {self._patience:g} s. {detail}")

    def _keep_open(self, on_work: Callable[[Stream, pb.Work], None]) -> None:
        failures = 0
        for address in itertools.cycle(self._addresses):
            try:
                stream = self._dial(address)
                stream.send(pb.ParticipateRequest(hello=self._hello))
                problem = stream.read(partial(self._welcome, stream), partial(on_work, stream))
            except TercetError as error:
                problem = error
            except Exception as error:
                problem = TercetError("UNAVAILABLE", f"The stream to {address} failed: {error!r}")
            with self._changed:
                failures = 0 if self._stream else failures + 1
                if self.log_id and not self._closed.is_set() and (not failures or problem.code != self._problem.code):
                    log.warning("Reconnecting. %s", problem)
                self._stream, self._problem = None, problem
                self._changed.notify_all()
            if self._closed.wait(backoff_seconds(failures)):
                return

    def _welcome(self, stream: Stream, log_id: str) -> None:
        with self._changed:
            if self._closed.is_set():
                raise self._unavailable()
            if self.log_id not in ("", log_id):
                raise TercetError("CONFLICT", "A coordinator has another log than the first. They must share a store.")
            if self._refusals and "refusals" not in stream.features:
                raise invalid("errors needs a newer coordinator, with the feature refusals. Upgrade every one first.")
            self.log_id, self._stream = log_id, stream
            self._changed.notify_all()

    def _dial(self, address: str) -> Stream:
        try:
            token = self._token() if callable(self._token) else self._token
            tls = self._tls() if callable(self._tls) else self._tls
        except Exception as error:
            raise TercetError("UNAUTHENTICATED", "The token or tls function failed. See the cause.") from error
        # Checked here, because gRPC's own complaint would quote it.
        if token is not None and not (isinstance(token, str) and re.fullmatch(r"[!-~]+", token.strip())):
            raise TercetError("UNAUTHENTICATED", "A token is a str of printable ASCII, with no spaces.")
        if tls is None:
            channel = grpc.insecure_channel(address, CHANNEL_OPTIONS)
        elif isinstance(tls, Tls):
            credentials = grpc.ssl_channel_credentials(tls.ca, tls.key, tls.cert)
            channel = grpc.secure_channel(address, credentials, CHANNEL_OPTIONS)
        else:
            raise invalid("tls is a Tls, or a function that gives one. Tls() trusts the usual authorities.")
        return Stream(address, channel, (("authorization", f"Bearer {token.strip()}"),) if token else ())


def _hides_earlier_copy(question: pb.Question, error: pb.Error) -> bool:
    """A coordinator gives these refusals without looking in its log, where an earlier copy may hold the key."""
    return question.begin.HasField("key") and error.code in ("LIMIT_EXCEEDED", "UNAUTHENTICATED", "PERMISSION_DENIED")
