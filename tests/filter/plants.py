"""Systems, barriers and a simulator for the library's tests."""

import numpy as np

import filter as mcbf

# A pendulum-like drift, and a g that turns and stretches with the state.
SWIRL = mcbf.System(
    lambda x: np.array([x[1], -np.sin(x[0]) + 0.3 * x[2], 0.2 * x[0] * x[1]]),
    lambda x: np.array(
        [[2 + np.cos(x[1]), 0.3 * x[2], 0], [0, 1 + x[0] ** 2, 0.5], [np.sin(x[0]) / 2, 0, 1.5]]
    ),
)

# Relative degree two in x[:2], with nonlinear kinematics, gravity, drag and a state-dependent g.
ARM = mcbf.System(
    lambda x: np.array(
        [(1 + 0.3 * np.sin(x[1])) * x[2], x[3] + 0.2 * x[0] * x[2], -np.sin(x[0]) - 0.1 * x[2], -0.5 * x[3]]
    ),
    lambda x: np.array([[0, 0], [0, 0], [2 + np.cos(x[1]), 0.3], [0.2 * x[2], 1 + x[0] ** 2]]),
)


def bowl(x):
    """Curved and dense, and largest at the origin, so a way back always exists."""
    return np.array(
        [
            [1 - 0.2 * x[2] ** 2, x[0], x[1]],
            [x[0], 1.3 - 0.1 * x[1] ** 2, x[2]],
            [x[1], x[2], 1.7 - 0.3 * x[0] ** 2],
        ]
    )


def simulate(system, safety, x, nominal, seconds, dt=0.004):
    """Times, states and results, with the input held over each midpoint step. Every solve must succeed."""
    x, times = np.array(x, float), np.arange(round(seconds / dt)) * dt
    states, results = [], []
    for t in times:
        result = safety(x, nominal(x, t), t)
        assert result.ok, (t, x, result)
        assert result.route <= mcbf.Route.COMPILED, (t, x, result)
        states.append(x)
        results.append(result)
        x = x + dt * system.rate(x + dt / 2 * system.rate(x, result.u), result.u)
    return times, np.array(states), results


def seek(goal, gain=2.0):
    return lambda x, t: gain * (np.asarray(goal) - x)


def steer(goal, kp=4.0, kd=4.0):
    size = len(goal)
    return lambda x, t: kp * (np.asarray(goal) - x[:size]) - kd * x[size:]


def spectra(H, states):
    return np.linalg.eigvalsh([H(x) for x in states])


def comparison(alpha, start, times):
    """The solution of ṡ = −α(s): the bound of the comparison lemma."""
    from scipy.integrate import solve_ivp

    return solve_ivp(
        lambda t, s: -alpha(s), times[[0, -1]], np.atleast_1d(start), t_eval=times, rtol=1e-8
    ).y.T
