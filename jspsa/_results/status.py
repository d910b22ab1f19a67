"""Why a run ended, and what may be wrong with its answer, as codes that a compiled program can return."""

import enum

import numpy as np


class _Code(enum.IntEnum):
    @property
    def code(self) -> np.int32:
        """The member as it is stored in a `Result`."""
        return np.int32(self)


class Status(_Code):
    """Why a run ended. Those below `RUNNING` count as success."""

    BUDGET = 0
    XTOL = 1
    GTOL = 2
    TARGET = 3
    CALLBACK = 4
    TIME_LIMIT = 5
    CONVERGED = 6
    RUNNING = 10
    INTERRUPTED = 11
    DIVERGED = 12
    FAILED = 13
    STALLED = 14


class Diagnosis(_Code):
    """A reason to distrust the answer of a run that ended normally. It is a hint from the run's own measurements."""

    NONE = 0
    NEVER_MOVED = 1
    NO_SIGNAL = 2
    WORSE = 3


class Hint(_Code):
    """The bits of `Result.hints`, which choose the message's advice. Saved results hold them."""

    SELF_TUNING = 1
    UNPAIRED = 2
    TARGET_ONLY_AT_X = 4
    TARGET_NOT_AT_X = 8
    POOR_FIT = 16
    CANNOT_PAIR = 32
    BOUNDED = 64
    FEW_RUNS = 128
    MOVING = 256
    ONE_RUN = 512
