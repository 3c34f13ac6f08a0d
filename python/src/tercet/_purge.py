"""Deletes the barrier's rows of branches that are old and finished."""

from functools import partial

from ._barrier import KEY, change, query
from ._connection import Connection
from ._database import Pool
from ._errors import TercetError
from ._local import LocalTransaction
from .v1 import coordinator_pb2 as pb

RETENTION_SECONDS = 3 * 24 * 3600
PAGE_ROWS = 500
PAGE_SECONDS = 60.0

Key = tuple[str, ...]


def purge(pool: Pool, connection: Connection) -> None:
    late = TercetError("UNAVAILABLE", "Purging the barrier's tables took too long.")
    after: Key = ("", "")
    while keys := pool.transact(partial(_old_keys, connection.log_id, after), PAGE_SECONDS, late):
        request = pb.UnfinishedRequest(transaction_ids={key[0] for key in keys})
        unfinished = set(connection.ask(pb.Question(unfinished=request)).unfinished.transaction_ids)
        pool.transact(partial(_delete, [key for key in keys if key[0] not in unfinished]), PAGE_SECONDS, late)
        after = keys[-1]


def _old_keys(log_id: str, after: Key, local: LocalTransaction) -> list[Key]:
    sql = (
        "SELECT transaction_id, branch FROM tercet_try_log WHERE (transaction_id, branch) > (?, ?) AND log_id = ? "
        f"AND created_ms < {local.dialect.now_ms} - ? ORDER BY transaction_id, branch LIMIT {PAGE_ROWS}"
    )
    return query(local, sql, (*after, log_id, RETENTION_SECONDS * 1000))


def _delete(keys: list[Key], local: LocalTransaction) -> None:
    for key in keys:
        for table in ("tercet_try_log", "tercet_confirm_log", "tercet_cancel_log"):
            change(local, f"DELETE FROM {table} WHERE {KEY}", key)
