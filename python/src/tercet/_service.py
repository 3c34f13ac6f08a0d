"""Starts and stops a service: its tables, its stream, phase two and the purge."""

import logging
import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from ._activity import Activity
from ._connection import Connection
from ._errors import TercetError, invalid
from ._participant import Participant
from ._purge import purge
from ._schema import set_up
from ._stream import Stream
from .v1 import coordinator_pb2 as pb

log = logging.getLogger("tercet")

# Each piece of work takes a thread and a database connection.
WORK_CAPACITY = 16
DRAIN_SECONDS = 10.0
PURGE_EVERY_SECONDS = 3600.0


class Service:
    def __init__(self, name: str, connection: Connection, participant: Participant | None) -> None:
        self.started = False
        self._name, self._connection, self._participant = name, connection, participant
        self._running = False
        self._stopping = threading.Event()
        self._scopes, self._work = Activity(), Activity()

    def start(self, *, create_tables: bool) -> None:
        if self.started:
            raise invalid("A Tercet starts only once. Make a new one.")
        self.started = True
        features = ["decisionValue", "probes", "refusals"]
        hello = pb.Hello(service=self._name, instance=secrets.token_hex(8), features=features)
        try:
            if participant := self._participant:
                hello.database = participant.identity = set_up(participant.pool, create_tables=create_tables)
                hello.actions.extend(participant.actions)
                hello.capacity = WORK_CAPACITY
            self._connection.open(hello, self._take)
        except BaseException:
            self.stop()
            raise
        self._running = True
        if participant:
            threading.Thread(target=self._keep_purging, args=[participant], name="tercet-purge", daemon=True).start()

    def stop(self) -> None:
        self.started, self._running = True, False
        self._stopping.set()
        self._scopes.drain(DRAIN_SECONDS)
        self._connection.take_no_more_work()
        self._work.drain(DRAIN_SECONDS)
        self._connection.close()
        if self._participant:
            self._participant.pool.close()

    @contextmanager
    def admit(self) -> Iterator[None]:
        with self._scopes.under_way():
            if not self._running:
                raise TercetError("UNAVAILABLE", "Tercet is not running. Use it between start() and stop().")
            yield

    def _take(self, stream: Stream, work: pb.Work) -> None:
        def run(participant: Participant) -> None:
            with self._work.under_way():
                stream.send(pb.ParticipateRequest(outcomes=[participant.run_work(work)]))

        if self._participant:
            threading.Thread(target=run, args=[self._participant], name="tercet-work", daemon=True).start()

    def _keep_purging(self, participant: Participant) -> None:
        while not self._stopping.is_set():
            try:
                purge(participant.pool, self._connection)
            except Exception:
                if not self._stopping.is_set():
                    log.warning("Purging the barrier's tables failed, and will be retried.", exc_info=True)
            self._stopping.wait(PURGE_EVERY_SECONDS)
