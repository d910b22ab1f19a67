"""Functions for other processes to run. They are apart from the tests so that a worker can import them, without JAX."""

import contextlib
import os
import random
import signal
import time
import uuid

import numpy as np
import simpy

SERVICE_TIMES = np.array([0.3, 0.5, 0.6])
STAYS = SERVICE_TIMES / (1 - SERVICE_TIMES)  # the mean time at each of a row of M/M/1 queues, at one arrival a minute


def clinic(service_times, seed, patients=300):
    """The mean time that patients spend at each of a row of desks, waiting included."""
    draw, env = random.Random(seed).expovariate, simpy.Environment()
    desks, stays = [simpy.Resource(env) for _ in service_times], np.zeros(len(service_times))

    def patient(arrival):
        yield env.timeout(arrival)
        for index, desk in enumerate(desks):
            began = env.now
            with desk.request() as turn:
                yield turn
                yield env.timeout(draw(1 / service_times[index]))
            stays[index] += env.now - began

    for arrival in np.cumsum([draw(1) for _ in range(patients)]):
        env.process(patient(arrival))
    env.run()
    return stays / patients


def misfit(x, seed, grave=None):
    """Given a `grave`, the first call whose seed is a multiple of 8 writes its process's id there, and kills it."""
    if grave and seed % 8 == 0:
        with contextlib.suppress(FileExistsError):
            with grave.open("x") as file:
                file.write(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
    return np.sum(np.log(clinic(x, seed) / STAYS) ** 2)


def leave_a_mark(x, folder):
    """It takes no seed, so two calls at one point look the same."""
    (folder / uuid.uuid4().hex).touch()
    return np.sum(x**2)


def note(folder, seed):
    """Leave a mark of this call, and return its rank among the calls that have left one, from 0."""
    rank = 0
    while True:
        with contextlib.suppress(FileExistsError), (folder / str(rank)).open("x") as file:
            file.write(str(seed))
            return rank
        rank += 1


def first_hangs(x, seed, folder):
    time.sleep(3 if note(folder, seed) == 0 else 0.15)
    return np.sum(x**2)


def second_raises(x, seed, folder):
    if note(folder, seed) == 1:
        raise OverflowError
    time.sleep(0.5)
    return np.sum(x**2)


def deadly(x, seed, fatal):
    """Kill the process, every time, for the seed `fatal`."""
    if seed == fatal:
        os.kill(os.getpid(), signal.SIGKILL)
    time.sleep(0.02)
    return np.sum(x**2)


def distance(x, goal, more=None):
    assert isinstance(goal, np.ndarray) and (more is None or more["weights"][0].tolist() == goal.tolist())
    return np.sum((x - goal) ** 2)
