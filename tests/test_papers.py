"""Figures in docs/papers.md that no test of a method covers."""

import jax
import numpy as np
import pytest
from scipy import integrate, optimize

import jspsa


def test_a_wider_perturbation_finds_the_global_minimum_more_often():
    problem, method, runs = jspsa.problems.maryak_chin(), jspsa.spsa(a=0.5, c=1.5, A=20), 2000
    ends = problem.mean(jspsa.study(problem.loss, problem.start, method, key=0, replicates=runs, steps=500).x)
    assert abs(np.mean(ends < -19) - 0.56) < 0.005 + 3.5 * np.sqrt(0.56 * 0.44 / runs)


def test_the_deterministic_epidemic_has_other_rates():
    flu = jspsa.problems.epidemic()

    def misfit(rates):
        def change(boys, _):
            infections = rates[0] * boys[0] * boys[1] / 763
            return -infections, infections - rates[1] * boys[1]

        return integrate.odeint(change, [762, 1], np.arange(15))[1:, 1] - flu.in_bed

    assert optimize.least_squares(misfit, flu.optimum, diff_step=1e-4).x == pytest.approx([1.67, 0.44], abs=0.005)


def test_the_stochastic_epidemics_median_curve_is_17_boys_off():
    flu = jspsa.problems.epidemic()
    curves = jax.jit(jax.vmap(flu.simulate, (None, 0)))(flu.optimum, jax.random.split(jax.random.key(0), 2000))
    errors = [np.sqrt(np.mean((np.median(part, axis=0) - flu.in_bed) ** 2)) for part in np.split(np.asarray(curves), 5)]
    assert abs(np.mean(errors) - 17) < 0.5 + 4 * np.std(errors, ddof=1) / np.sqrt(5)
