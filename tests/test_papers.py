"""Figures in docs/papers.md that no test of a method covers."""

import jax
import numpy as np

import jspsa


def test_a_wider_perturbation_finds_the_global_minimum_more_often():
    problem, method, runs = jspsa.problems.maryak_chin(), jspsa.spsa(a=0.5, c=1.5, A=20), 2000
    ends = problem.mean(jspsa.study(problem.loss, problem.start, method, key=0, replicates=runs, steps=500).x)
    assert abs(np.mean(ends < -19) - 0.56) < 0.005 + 3.5 * np.sqrt(0.56 * 0.44 / runs)


def test_the_stochastic_epidemics_median_curve_is_17_boys_off():
    flu = jspsa.problems.epidemic()
    curves = jax.jit(jax.vmap(flu.simulate, (None, 0)))(flu.optimum, jax.random.split(jax.random.key(0), 2000))
    errors = [np.sqrt(np.mean((np.median(part, axis=0) - flu.in_bed) ** 2)) for part in np.split(np.asarray(curves), 5)]
    assert abs(np.mean(errors) - 17) < 0.5 + 4 * np.std(errors, ddof=1) / np.sqrt(5)
