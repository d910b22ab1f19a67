"""The part of a budget that a method which plans it keeps back."""


def final_evals(max_evals: int) -> int:
    """The measurements that a method which plans its budget leaves for `fun` and its standard error.

    Forty make the interval of ±1.96 standard errors nearly exact; a small budget spares a tenth.
    """
    return max(2, min(max_evals // 10, 40))
