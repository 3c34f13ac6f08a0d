"""Take part in Tercet's distributed transactions: actions, the barrier, joins, calls and transactions."""

from ._codec import ValueClass
from ._connection import Tls
from ._database import Database
from ._errors import Canceller, PermanentError, Reason, TercetError
from ._holds import Prepared
from ._local import Result, Tx
from ._tercet import Tercet

__all__ = [
    "Canceller",
    "Database",
    "PermanentError",
    "Prepared",
    "Reason",
    "Result",
    "Tercet",
    "TercetError",
    "Tls",
    "Tx",
    "ValueClass",
]
