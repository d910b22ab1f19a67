"""`jspsa.qiskit`, in the algorithms of the real package."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from qiskit.circuit.library import real_amplitudes
from qiskit.primitives import BackendEstimatorV2, StatevectorEstimator, StatevectorSampler
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_algorithms import QAOA, VQD, VQE, SamplingVQE, optimizers
from qiskit_algorithms.state_fidelities import ComputeUncompute
from scipy.optimize import OptimizeWarning

import jspsa
from jspsa.qiskit import Optimizer

# H₂ at 0.735 Å in the STO-3G basis, reduced to two qubits, in hartrees and without the repulsion of the nuclei.
H2 = SparsePauliOp(["II", "IZ", "ZI", "ZZ", "XX"], [-1.05237325, 0.39793742, -0.39793742, -0.01128010, 0.18093120])
GROUND = np.linalg.eigvalsh(H2.to_matrix())[0]
CHEMICAL_ACCURACY = 1.6e-3
ANSATZ = real_amplitudes(2, reps=1)
START = np.array([0.5, -0.5, 1.0, 0.3])
SPSA = jspsa.spsa(a=2.0, c=0.3, A=10)
WIDE = jspsa.spsa(a=1.0, c=0.1, estimator=jspsa.estimators.simultaneous(samples=32))


class Device(BasicSimulator):
    """Samples real shots, with a new seed for each job."""

    jobs = 0

    def run(self, circuits, **options):
        self.jobs += 1
        return super().run(circuits, **options | {"seed_simulator": 1000 * self.jobs})


class CountingEstimator(StatevectorEstimator):
    def __init__(self, **options):
        super().__init__(**options)
        self.jobs = []

    def run(self, pubs, **options):
        self.jobs.append(sum(len(points) for _, _, points in pubs))
        return super().run(pubs, **options)


class CountingSampler(StatevectorSampler):
    def __init__(self):
        super().__init__(seed=np.random.default_rng(0))
        self.jobs = []

    def run(self, pubs, **options):
        self.jobs.append(len(pubs))
        return super().run(pubs, **options)


def state(x):
    return Statevector(ANSATZ.assign_parameters(x))


def energy(x):
    return state(x).expectation_value(H2).real


def vqe(estimator, optimizer, ansatz=ANSATZ):
    return VQE(estimator, ansatz, optimizer, initial_point=START).compute_minimum_eigenvalue(H2)


def test_vqe_finds_the_ground_energy_of_hydrogen_under_shot_noise():
    device, optimizer = Device(), Optimizer(max_evals=800)
    found = vqe(BackendEstimatorV2(backend=device, options={"default_precision": 1024**-0.5}), optimizer)
    assert energy(START) - GROUND > 0.5
    assert energy(found.optimal_point) - GROUND < CHEMICAL_ACCURACY
    assert 0 < abs(found.eigenvalue - energy(found.optimal_point)) < 4 * optimizer.result.fun_stderr
    assert (device.jobs, found.cost_function_evals, found.optimizer_result.nit) == (381, 800, 380)


@pytest.mark.parametrize(("group", "step"), [(None, [64]), (50, [50, 14])])
def test_a_batch_is_one_job_unless_that_is_limited(group, step):
    estimator = CountingEstimator()
    found = vqe(estimator, Optimizer(WIDE, steps=2, max_evals_grouped=group))
    assert estimator.jobs == [*step, *step, 1]
    assert found.eigenvalue == pytest.approx(energy(found.optimal_point))


def test_sampling_vqe_sends_a_batch_as_one_job():
    sampler = CountingSampler()
    solver = SamplingVQE(sampler, ANSATZ.copy(), Optimizer(SPSA, steps=20), initial_point=START)
    assert solver.compute_minimum_eigenvalue(SparsePauliOp("ZZ")).eigenvalue < -0.95
    assert len(sampler.jobs) == 20 + 1 + 1  # the steps, `fun`, and the solver's own sample of the final state


def vqd(optimizer, estimator=None):
    fidelity = ComputeUncompute(StatevectorSampler(seed=np.random.default_rng(0)))
    solver = VQD(
        estimator or StatevectorEstimator(), fidelity, ANSATZ, optimizer, betas=[1.0, 1.0], initial_point=START
    )
    return solver.compute_eigenvalues(H2)


def test_vqd_reports_the_energy_of_its_own_point():
    estimator = CountingEstimator()
    found = vqd(Optimizer(SPSA, steps=5, final_evals=0), estimator)
    np.testing.assert_allclose(found.eigenvalues, list(map(energy, found.optimal_points)))
    with pytest.warns(UserWarning, match="`max_evals_grouped` is not used"):
        vqd(Optimizer(SPSA, steps=1, max_evals_grouped=2), estimator)
    assert set(estimator.jobs) == {1}


@pytest.mark.filterwarnings(
    "ignore:The class .*qiskit:DeprecationWarning", "ignore::scipy.sparse.SparseEfficiencyWarning"
)
def test_qaoa_may_start_outside_its_own_bounds():
    solver = QAOA(CountingSampler(), Optimizer(SPSA, steps=2), reps=2, initial_point=np.full(4, 7.0))
    with pytest.warns(OptimizeWarning, match="not within the bounds"):
        found = solver.compute_minimum_eigenvalue(SparsePauliOp("ZZ"))
    assert found.optimal_point[:2].max() <= 2 * np.pi


def test_a_trainable_model_can_set_its_callback():
    own, short, long = [], [], []
    optimizer = Optimizer(SPSA, steps=3, callback=own.append)
    assert hasattr(optimizer, "callback")  # VQC sets only an attribute that is there, and sets None if it has none
    for optimizer.callback in (
        lambda x, y: short.append((x, y)),
        lambda n, x, y, size, ok: long.append((n, size)),
        None,
    ):
        optimizer.minimize(fun=energy, x0=START, jac=np.zeros_like)
    assert len(own) == 9
    np.testing.assert_equal(short, [(seen.x, seen.measured) for seen in own[:3]])
    lengths = np.linalg.norm(np.diff([START, *(x for x, _ in short)], axis=0), axis=1)
    np.testing.assert_allclose(long, np.column_stack([[2, 4, 6], lengths]))


def test_it_can_be_pickled_before_and_after_a_run():
    optimizer = Optimizer(SPSA, key=3, steps=5)
    sent = pickle.loads(pickle.dumps(optimizer))
    assert sent.minimize(energy, START).fun == optimizer.minimize(energy, START).fun
    assert pickle.loads(pickle.dumps(optimizer)).result.fun == optimizer.result.fun
    fidelity = jspsa.qiskit.fidelity(ANSATZ, StatevectorSampler())
    assert fidelity(START, START) == 1
    natural = pickle.loads(pickle.dumps(Optimizer(jspsa.qnspsa(0.5, 0.3, fidelity))))
    assert natural.method.recipe.args[2](START, START) == 1


def test_any_other_function_gets_one_point_at_a_time():
    # With two parameters, a stack of two points would give this function two values, and no error.
    found = Optimizer(jspsa.spsa(a=0.2, c=0.2), steps=200).minimize(lambda x: (x[0] - 1) ** 2 + x[1] ** 2, [0, 1])
    assert isinstance(found, optimizers.OptimizerResult)
    np.testing.assert_allclose(found.x, [1, 0], atol=0.01)


def test_the_bounds_of_the_ansatz_are_kept():
    ansatz = ANSATZ.copy()
    ansatz.parameter_bounds = [(0.4, 0.6), (None, None), (None, 1.1), (0.2, None)]
    points = []
    optimizer = Optimizer(SPSA, steps=20, callback=lambda seen: points.append(seen.x))
    vqe(StatevectorEstimator(), optimizer, ansatz)
    np.testing.assert_array_equal(points, np.clip(points, [0.4, -np.inf, -np.inf, 0.2], [0.6, np.inf, 1.1, np.inf]))
    assert len(points) == 20 and np.isin(points, [0.4, 0.6, 1.1, 0.2]).any()


def test_its_settings_make_an_equal_optimizer():
    first = Optimizer(SPSA, key=3, steps=5)
    ends = [vqe(StatevectorEstimator(), each).eigenvalue for each in (first, first, Optimizer(**first.settings))]
    assert ends[0] == ends[1] == ends[2] != vqe(StatevectorEstimator(), Optimizer(SPSA, key=4, steps=5)).eigenvalue


def test_the_fidelity_is_the_overlap_of_two_states():
    first, second = np.random.default_rng(0).normal(size=(2, 5, 4))
    exact = [abs(state(x).inner(state(y))) ** 2 for x, y in zip(first, second, strict=True)]
    sampler = CountingSampler()
    np.testing.assert_allclose(jspsa.qiskit.fidelity(ANSATZ, sampler)(first, second), exact, atol=4 * 0.5 / 1024**0.5)
    assert sampler.jobs == [5]


def test_qnspsa_sends_one_job_to_each_primitive_in_a_step():
    estimator, sampler = CountingEstimator(), CountingSampler()
    method = jspsa.qnspsa(a=0.5, c=0.3, fidelity=jspsa.qiskit.fidelity(ANSATZ, sampler), max_step=1.0)
    assert vqe(estimator, Optimizer(method, steps=40)).eigenvalue - GROUND < 0.1 * (energy(START) - GROUND)
    assert (estimator.jobs, sampler.jobs) == ([2] * 40 + [1], [4] * 40)


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"maxiter": 100}, TypeError, "`maxiter` is `steps`"),
        ({"method": 100}, TypeError, "`method`"),
        ({"method": SPSA, "paired": True}, ValueError, "`paired` is an option of the default method"),
        ({"max_evals_grouped": 0}, ValueError, "`max_evals_grouped`"),
    ],
)
def test_bad_options_are_refused_at_once(keywords, error, words):
    with pytest.raises(error, match=words):
        Optimizer(**keywords)


def test_qiskit_is_imported_only_on_use_and_its_absence_is_explained():
    script = """
import sys, jspsa
assert not {"qiskit", "qiskit_algorithms", "scipy.optimize"} & sys.modules.keys()
assert not hasattr(jspsa, "quiskit")
sys.modules["qiskit_algorithms"] = None
try:
    jspsa.qiskit
except ImportError as error:
    print(error)
del sys.modules["qiskit_algorithms"]
print(jspsa.qiskit.Optimizer.__name__)
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "pip install qiskit qiskit-algorithms" in printed and printed.endswith("Optimizer\n")


def test_each_hamiltonian_has_a_checkpoint_of_its_own(tmp_path):
    def energies(order, **options):
        estimator = CountingEstimator()
        solver = VQE(estimator, ANSATZ, Optimizer(SPSA, steps=5, **options), initial_point=START)
        return [solver.compute_minimum_eigenvalue(size * H2).eigenvalue for size in order], sum(estimator.jobs)

    expected, cost = energies([1, 1.001])
    assert energies([1, 1.001], checkpoint=tmp_path / "run.jspsa") == (expected, cost)
    again, cost = energies([1.001, 1], checkpoint=tmp_path / "run.jspsa")
    assert again == expected[::-1] and cost <= 2 and len(list(tmp_path.iterdir())) == 2


def test_another_function_is_not_answered_from_a_checkpoint(tmp_path):
    optimizer = Optimizer(SPSA, steps=5, checkpoint=tmp_path / "run.jspsa")
    optimizer.minimize(energy, START)
    with pytest.raises(ValueError, match="another problem"):
        optimizer.minimize(lambda x: energy(x) + 5, START)


def test_solvers_that_keep_their_best_call_can_be_run_again_from_a_checkpoint(tmp_path):
    for _ in range(2):
        found = vqd(Optimizer(SPSA, steps=2, checkpoint=tmp_path / "vqd"))
        np.testing.assert_allclose(found.eigenvalues, list(map(energy, found.optimal_points)), atol=0.2)
        optimizer = Optimizer(SPSA, steps=2, checkpoint=tmp_path / "sampling")
        solver = SamplingVQE(CountingSampler(), ANSATZ.copy(), optimizer, initial_point=START)
        assert solver.compute_minimum_eigenvalue(SparsePauliOp("ZZ")).best_measurement["value"] == -1
    assert len(list(tmp_path.iterdir())) == 3
