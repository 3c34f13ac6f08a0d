import random

FIRST_SECONDS = 0.05
LONGEST_SECONDS = 1.0


def backoff_seconds(failures: int) -> float:
    """Doubles with each failure, with jitter so that instances do not retry in step."""
    return min(FIRST_SECONDS * 2.0 ** min(failures, 10), LONGEST_SECONDS) * random.uniform(0.5, 1)
