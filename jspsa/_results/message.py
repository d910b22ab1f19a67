"""The words for how a run ended, what looks wrong and what to change."""

from collections.abc import Sequence

from jspsa._results.status import Diagnosis, Hint, Status

_STATUS = {
    Status.BUDGET: "The budget is used up.",
    Status.XTOL: "Converged: the steps are shorter than `xtol`.",
    Status.GTOL: "Converged: the gradient estimate is smaller than `gtol`.",
    Status.TARGET: "The measurements reached `target`.",
    Status.CALLBACK: "Stopped by the callback.",
    Status.TIME_LIMIT: "Stopped at the time limit.",
    Status.CONVERGED: "Converged: further steps can gain nothing.",
    Status.RUNNING: "Still running: this is the result so far.",
    Status.INTERRUPTED: "Interrupted: this is the result so far.",
    Status.DIVERGED: "The run diverged; `x` is its last point before that.",
    Status.STALLED: "Stopped: the tolerance was met at the start.",
    Status.FAILED: (
        "The measurements keep failing: the loss is NaN or infinite around `x`. "
        "Check the loss there, or set bounds that keep the run where it is defined."
    ),
}

_GO_ON = " and go on from what was measured, with `earlier=`"

# Each finding, with the remedy for a method that has gains, and for one that sets its own.
_DIVERGED = ("Take smaller steps (lower `a`, or raise `A`), or set bounds.", "Set bounds.")
_DIAGNOSIS = {
    Diagnosis.NEVER_MOVED: (
        "The run never moved from its start, or by less than the tolerance.",
        "The loss may be flat there, or the steps or perturbations too small: raise `c`, `a` or `scale`, or start "
        "elsewhere.",
        "Nothing was shown to beat it. Unless it was already good, the loss is too flat or noisy there: raise `scale` "
        "or the budget, or start elsewhere.",
    ),
    Diagnosis.NO_SIGNAL: (
        "The signal is lost in the noise: the loss did not measurably fall. Unless the start was already good,",
        "raise `c` or `scale`, use `paired=True`, or give a larger budget.",
        "give a larger budget, or a `scale` over which the loss changes clearly.",
    ),
    Diagnosis.WORSE: (
        "The loss ended worse than it started, so the run may have diverged.",
        "Take smaller steps (lower `a` or `scale`), or raise `c` if the loss is noisy.",
        "Lower `scale`, set bounds, or give a larger budget.",
    ),
}
_HINTS = {
    Hint.UNPAIRED: (
        "Noise limits this run. If the loss's seed sets its noise, `jspsa.{method}(max_evals, paired=True)` cancels "
        "much of it."
    ),
    Hint.TARGET_ONLY_AT_X: (
        "`fun` meets `target`, but the steps did not: they measure probes around `x`, where the loss is worse. "
        "Allow for that in `target`, or narrow the probes."
    ),
    Hint.TARGET_NOT_AT_X: "`target` was met by the probes around `x`, but not by `fun`, which is measured at `x`.",
    Hint.POOR_FIT: (
        "The misfit is far above what `sigma` allows: the model does not fit the data, the fit is stuck, or `sigma` "
        "is too small. The errors assume otherwise."
    ),
    Hint.MOVING: (
        "The fit was still moving, so `x` depends on the start and the errors are too small. Give a larger budget; "
        "`earlier` keeps the runs."
    ),
    Hint.ONE_RUN: (
        "The errors take the data for the model's mean plus independent noise. If it is like one run of the model, as "
        'an outbreak is, an error is more than twice as large: give `sigma="simulator"`.'
    ),
}
# What to say in place of advice that has been taken, or cannot be.
_ALREADY = (
    (Hint.CANNOT_PAIR, " use `paired=True`,", ""),
    (Hint.BOUNDED, "set bounds", "narrow the bounds"),
    (Hint.BOUNDED, "Set bounds", "Narrow the bounds"),
)


def outcome(status: int, diagnosis: int, hints: int, *, cause: str | None, method: str | None) -> str:
    """`cause` is why a black box's calls failed, if they did not simply return NaN."""
    self_tuning, words = bool(hints & Hint.SELF_TUNING), [_STATUS[Status(status)]]
    if status == Status.FAILED and cause:
        words = [f"The measurements keep failing: the loss {cause}. Mend that, and run again."]
    if status == Status.DIVERGED:
        words.append(_DIVERGED[self_tuning])
    if diagnosis:
        finding, *remedies = _DIAGNOSIS[Diagnosis(diagnosis)]
        words = [words[0].replace("Converged", "Stopped"), finding, remedies[self_tuning]]
    to_pair = "surrogate" if method == "surrogate" else "auto"
    text = " ".join([*words, *(advice.format(method=to_pair) for hint, advice in _HINTS.items() if hints & hint)])
    for hint, advice, instead in _ALREADY:
        text = text.replace(advice, instead) if hints & hint else text
    return text


def failed(failures: int, nfev: int, cause: str | None) -> str:
    return f"{failures:,} of {nfev:,} measurements failed and were left out{f'; the last {cause}' if cause else ''}."


def held_by_bounds(lower: Sequence[str], upper: Sequence[str], hints: int) -> str:
    """For the parameters at their `lower` and `upper` bounds."""
    sides = [f"the {side} bound of {listed(names)}" for side, names in (("lower", lower), ("upper", upper)) if names]
    drawn = "" if hints & Hint.SELF_TUNING else " Probes also draw an optimum within c/2 of a bound onto it: lower `c`."
    wider = f" You may widen the bounds{_GO_ON}."
    return f"The run ends at or near {' and '.join(sides)}, which may hold the answer back.{wider}{drawn}"


def infeasible(names: Sequence[str]) -> str:
    return (
        f"No feasible point was found: at `x` the mean of {listed(names)} is above zero. Relax that limit, give a "
        f"larger budget, or widen the bounds{_GO_ON}."
    )


def undetermined(names: Sequence[str], hints: int, is_fit: bool) -> str:
    if not is_fit:
        return f"So few measurements cannot place {listed(names)}. Give a larger budget{_GO_ON}."
    if hints & Hint.FEW_RUNS:
        return f"So few runs cannot tell {listed(names)} through the model's noise. Give a larger budget{_GO_ON}."
    return f"The data cannot tell {listed(names)}: see `x_stderr`. Fix one, give it a `prior`, or add data{_GO_ON}."


def listed(names: Sequence[str]) -> str:
    return ", ".join(f"`{name}`" for name in names[:8]) + (f" and {len(names) - 8:,} more" if len(names) > 8 else "")
