"""The part of a budget that a method which plans it keeps back."""


def final_evals(max_evals: int) -> int:
    """The measurements that a method which plans its budget leaves for `fun` and its standard error.

    Forty make the interval of ±1.96 standard errors nearly exact; a small budget spares a tenth.
    """
    return max(2, min(max_evals // 10, 40))


def kept_for_fun(max_evals: int, workers: int) -> int:
    """As many as `final_evals`, in whole batches."""
    return max(final_evals(max_evals) // workers, 1) * workers if max_evals >= 3 * workers else final_evals(max_evals)
