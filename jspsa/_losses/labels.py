"""Where both sides have labels, they decide which entry is which. What they leave ambiguous is refused."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np


def is_pandas(value: Any) -> bool:
    return hasattr(value, "axes") and hasattr(value, "reindex")


def is_row_count(labels: Iterable[Any]) -> bool:
    """Whether they are 0, 1, 2..., which pandas gives to what has no labels."""
    return all(isinstance(label, numbers.Integral) and label == place for place, label in enumerate(labels))


def places(own: Iterable[Any], wanted: Iterable[Any], what: str, whose: str, *, partial: bool = False) -> list[int]:
    """Where each label of `whose` is among those of `what`. If `partial`, one that is not there is at -1."""
    own, wanted = list(own), list(wanted)
    if own == wanted:  # even labels that repeat are in no doubt then
        return list(range(len(own)))
    found = {label: place for place, label in enumerate(own)}
    if repeated := {label for place, label in enumerate(own) if found[label] != place}.intersection(wanted):
        raise ValueError(
            f"{what} repeats {_some(repeated)}, so it cannot be matched with {whose}. Give each label once."
        )
    if not partial and (missing := [label for label in wanted if label not in found]):
        raise ValueError(
            f"{what} has the labels {_some(own)}, and lacks {_some(missing)} of {whose}. "
            "Give it those labels, or give a plain array to match by position."
        )
    return [found.get(label, -1) for label in wanted]


def by_point(values: Any, labels: Any, what: str = "`values`", beside: Any = None) -> Any:
    """A pandas object with a row for each point, or a dict of them, in the order of the points' `labels`.

    Its rows are numbered afresh. Anything else comes back as it is, and so does a wrong number of rows.
    If the labels came `beside` the values, as another column of one table, its index ties the two together.
    """
    if isinstance(values, Mapping):
        return {key: by_point(part, labels, what, beside) for key, part in values.items()}
    if not is_pandas(values) or not np.ndim(labels):
        return values
    own, labels = values.index.tolist(), np.asarray(labels).tolist()
    if values.ndim == 2 and set(own) != set(labels) == set(values.columns) and not is_row_count(values.columns):
        return by_point(values.T, labels, what).T
    if len(own) != len(labels):
        return values
    if is_pandas(beside) and set(own) == set(beside.index):
        labels = beside.index.tolist()
    elif set(own) == set(labels):
        if is_row_count(own) and own != labels:
            raise ValueError(
                f"{what} has the index 0, 1, ..., which may name the points or only count the rows, and the points are "
                f"{_some(labels)}. Give a plain array to match by position, or name the points in the index's order."
            )
    elif not all(isinstance(label, numbers.Integral) for label in own):
        return values  # names or dates say nothing of the points
    elif own == sorted(set(own)) and (is_row_count(own) or is_row_count(labels)):
        return values.reset_index(drop=True)  # one side only counts its rows, as the tail of a log does
    return values.iloc[places(own, labels, what, "the points")].reset_index(drop=True)


def _some(labels: Iterable[Any]) -> str:
    labels = [label.item() if isinstance(label, np.number) else label for label in labels]
    return str(labels) if len(labels) <= 8 else f"{str(labels[:4])[:-1]}, ..., {labels[-1]!r}] ({len(labels)} in all)"
