"""Quantum natural SPSA."""

import jax.numpy as jnp

from jspsa._core import checks
from jspsa._core.gains import perturbation_gain, step_gain
from jspsa._core.types import Array, Gain, Loss, Method, Scalar, Tree
from jspsa._measuring.recipe import recipe
from jspsa._methods.newton.matrix import Average
from jspsa._methods.newton.probes import FOUR_POINTS, HessianProbes, mixed_difference
from jspsa._methods.newton.step import newton


@recipe
def qnspsa(
    a: Gain,
    c: Gain,
    fidelity: Loss,
    *,
    A: Scalar = 0,
    alpha: Scalar = 0.602,
    gamma: Scalar = 0.101,
    paired: bool = False,
    regularization: Scalar = 0.01,
    samples: int = 1,
    max_step: Gain | None = None,
    batch_size: int | None = None,
) -> Method:
    """Quantum natural SPSA (Gacon, Zoufal, Carleo and Woerner, 2021): `spsa2` with a metric for its Hessian.

        Ĝ = -½ · `spsa2`'s sample of the Hessian of y ↦ fidelity(x, y)
        x ← x - a_k (|Ḡ| + βI)⁻¹ g,   Ḡ the mean of the identity and the Ĝ, and g SPSA's estimate

    Ḡ estimates the Fubini-Study metric, and is the state's `hessian`. |Ḡ| has the absolute values of its eigenvalues.

    A step costs two measurements of the loss and four of the fidelity, a batch of each; `nfev` counts all six.
    The limit is 2,048 parameters. Choose it for a variational circuit whose parameters move the state unevenly.

    Args:
        a: The step gain, or a schedule. The metric of a Pauli rotation is 1/4, so start from a quarter of `spsa`'s.
        c: The size of a perturbation, or a schedule. The fidelity's probes reach 2c.
        fidelity: `fidelity(x, y)`, the squared overlap of the states at two points. It gets keys and extras as a loss
            does, and may be a `blackbox`.
        A: Damps the first steps.
        alpha: How fast steps shrink.
        gamma: How fast perturbations shrink.
        paired: Give the measurements of one difference the same key (common random numbers).
        regularization: β. A larger one is steadier, and closer to plain SPSA.
        samples: How many samples to average in a step. Each costs six measurements.
        max_step: The longest step, or a schedule. By default there is no limit.
        batch_size: The most probes to hold in memory at once.

    Examples:
        >>> import jax.numpy as jnp, jspsa
        >>> energy = lambda x: jnp.sum(jnp.cos(x))  # of Z on each of two qubits, rotated about Y
        >>> fidelity = lambda x, y: jnp.prod(jnp.cos((x - y) / 2) ** 2)
        >>> result = jspsa.minimize(energy, [1.0, 2.0], jspsa.qnspsa(0.2, 0.1, fidelity), key=0, steps=100)
        >>> round(float(result.fun), 2), int(result.nfev)
        (-2.0, 601)
    """
    if not callable(fidelity):
        raise TypeError(f"`fidelity` must be a function of two points, not {fidelity!r}.")
    checks.positive("regularization", regularization)
    samples = checks.whole("samples", samples)
    batch_size = None if batch_size is None else checks.whole("batch_size", batch_size)

    def start(params: Tree) -> Average:
        empty = Average.empty(params)
        return empty.add(jnp.eye(len(empty.mean), dtype=empty.mean.dtype))

    def sample(probes: HessianProbes, average: Average) -> tuple[Array, Average]:
        first, second = probes.signs(samples)
        plus, minus = probes.measure_pattern(first, second, FOUR_POINTS[:2])
        bends = mixed_difference(probes.measure_pattern(first, second, FOUR_POINTS, fidelity))
        return probes.gradient((plus - minus) / 2, first), average.add(probes.hessian(-bends / 2, first, second))

    return newton(
        "qnspsa",
        step_gain(a, A, alpha),
        perturbation_gain(c, gamma),
        sample,
        paired=paired,
        batch_size=batch_size,
        max_step=(lambda _: jnp.inf) if max_step is None else max_step,
        start=start,
        regularize=lambda sizes, average: sizes + jnp.asarray(regularization, sizes.dtype),
    )
