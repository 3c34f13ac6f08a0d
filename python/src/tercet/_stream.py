"""One Participate stream, from its Hello to its end."""

from __future__ import annotations

import itertools
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import grpc

from ._errors import TercetError
from .v1 import coordinator_pb2 as pb

PARTICIPATE = "/tercet.v1.CoordinatorService/Participate"
WELCOME_WAIT_SECONDS = 2.0
PROBE_INTERVAL_SECONDS = 2
SILENCE_MAX_SECONDS = 5
# It has no operation, so it is answered at once, with an error. Real questions are numbered from 1.
PROBE = pb.ParticipateRequest(requests=[pb.Question(id=0)])
FINAL_STATUSES = (grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED, grpc.StatusCode.INVALID_ARGUMENT)


class Stream:
    def __init__(self, address: str, channel: grpc.Channel, metadata: tuple[tuple[str, str], ...]) -> None:
        self.features: list[str] = []
        """The coordinator's, once it has sent its Welcome."""
        self._address = address
        self._channel = channel
        self._outgoing: queue.SimpleQueue[pb.ParticipateRequest | None] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._ids = itertools.count(1)
        self._unanswered: dict[int, Future[pb.Answer | None]] = {}
        self._ended = threading.Event()
        self._silent_seconds = 0
        participate: Any = channel.stream_stream(
            PARTICIPATE, pb.ParticipateRequest.SerializeToString, pb.ParticipateResponse.FromString
        )
        self._call = participate(iter(self._outgoing.get, None), metadata=metadata)

    def send(self, frame: pb.ParticipateRequest) -> None:
        """After the end, the frame is dropped."""
        self._outgoing.put(frame)

    def ask(self, question: pb.Question) -> Future[pb.Answer | None]:
        """Gives None if the stream ends first."""
        answer: Future[pb.Answer | None] = Future()
        with self._lock:
            if self._ended.is_set():
                answer.set_result(None)
            else:
                question.id = next(self._ids)
                self._unanswered[question.id] = answer
                self.send(pb.ParticipateRequest(requests=[question]))
        return answer

    def read(self, on_welcome: Callable[[str], None], on_work: Callable[[pb.Work], None]) -> TercetError:
        """Blocks until the stream ends, and tells why it did."""
        unwelcome = threading.Timer(WELCOME_WAIT_SECONDS, self.abort)
        unwelcome.daemon = True
        unwelcome.start()
        try:
            for frame in self._call:
                self._silent_seconds = 0
                if frame.HasField("welcome"):
                    unwelcome.cancel()
                    threading.Thread(target=self._abort_if_silent, name="tercet-probes", daemon=True).start()
                    self.features = list(frame.welcome.features)
                    on_welcome(frame.welcome.log_id)
                for answer in frame.answers:
                    if waiting := self._unanswered.pop(answer.id, None):
                        waiting.set_result(answer)
                for work in frame.work:
                    on_work(work)
            return TercetError("UNAVAILABLE", f"The coordinator at {self._address} closed the stream.")
        except grpc.RpcError as error:
            code = error.code().name if error.code() in FINAL_STATUSES else "UNAVAILABLE"
            details = "no answer in time" if error.code() is grpc.StatusCode.CANCELLED else error.details()
            return TercetError(code, f"Cannot use the coordinator at {self._address}: {details}")
        finally:
            unwelcome.cancel()
            self._release()

    def finish(self) -> None:
        """Ends the stream once what was sent is on its way."""
        self._outgoing.put(None)

    def abort(self) -> None:
        self._call.cancel()

    def _abort_if_silent(self) -> None:
        """A proxy answers pings itself. Counting ticks keeps a pause of this process from being blamed on its peer."""
        for second in itertools.count(1):
            if self._ended.wait(1):
                return
            self._silent_seconds += 1
            if self._silent_seconds >= SILENCE_MAX_SECONDS:
                self.abort()
            elif second % PROBE_INTERVAL_SECONDS == 0:
                self.send(PROBE)

    def _release(self) -> None:
        self.finish()
        self._channel.close()
        with self._lock:
            self._ended.set()
            while self._unanswered:
                self._unanswered.popitem()[1].set_result(None)
