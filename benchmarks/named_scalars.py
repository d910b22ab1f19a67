"""The first call on a black box whose parameters are named scalars, against one whose parameters are an array.

Each is timed in a new process, in processor time, with no compilation cache. Both have a bound for each parameter.
"""

import resource
import sys
import time

import jax
import numpy as np
from timing import in_new_process, machine, table

import jspsa

METHODS = {"spsa": jspsa.spsa(a=0.001, c=0.1), "auto": None}


def first_call(method, size, named):
    jax.config.update("jax_enable_compilation_cache", False)
    like = lambda value: {f"x{index:04}": value for index in range(size)} if named else np.full(size, value)
    loss = jspsa.blackbox(lambda x: np.sum((np.fromiter(x.values(), float) - 1 if named else x - 1) ** 2))
    began = time.process_time()
    result = jspsa.minimize(
        loss, like(0.0), METHODS[method], key=0, max_evals=200, lower=like(-5.0), upper=like(5.0), progress=False
    )
    print(time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, result.fun)


def row(method, size):
    code = f"from named_scalars import first_call; first_call({method!r}, {size}, {{}})"
    array, named = (np.array(in_new_process(code.format(named)).split(), float) for named in (False, True))
    assert array[2] < size and named[2] < size
    costs = [f"{seconds:.1f} s, {peak:.0f} MB" for seconds, peak, _ in (array, named)]
    return method, size, *costs, f"{named[0] / array[0]:.2f}"


if __name__ == "__main__":
    print(machine(), end="\n\n")
    rows = [row(method, size) for method in sys.argv[1:] or METHODS for size in (100, 1000)]
    print(table(["Method", "Parameters", "An array", "Named scalars", "Ratio of times"], rows))
