"""Barriers in JAX, beside cbfpy. Both start from NumPy arrays, and end with one."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from filter import Barrier, Exponential, SafetyFilter, SecondOrder, System
from stack.arrays import Array
from stack.trials.bench.library.race import GAIN, closed_loop, in_turn, row

_BATCH, _SPHERES = 1000, 21
_TOLERANCES = {"elastiqp": 1e-5, "qpax": 1e-3}  # as cbfpy advises


@dataclass(frozen=True)
class _Scene:
    name: str
    h: Callable[[Any], Any]
    order: int  # of the integrators, and of the condition
    start: Array
    wish: Callable[[Array, float], Array]
    bound: float

    @property
    def size(self) -> tuple[int, int]:
        return len(self.start) // self.order, len(self.h(self.start))

    def f(self, x: Any) -> Any:
        return (
            jnp.zeros(len(x))
            if self.order == 1
            else jnp.concatenate([x[len(x) // 2 :], jnp.zeros(len(x) // 2)])
        )

    def g(self, x: Any) -> Any:
        return jnp.eye(len(x), len(x) // self.order, len(x) // self.order - len(x))

    def ours(self) -> tuple[System, SafetyFilter]:
        system, condition = (
            System(self.f, self.g, autodiff=True),
            Exponential(GAIN) if self.order == 1 else SecondOrder(GAIN, GAIN),
        )
        return system, SafetyFilter(
            system, [Barrier(self.h, condition, autodiff=True)], lower=-self.bound, upper=self.bound
        )

    def theirs(self, backend: str) -> Callable[[Any, Any], Any]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # its advice on settings, which would hold for both
            import cbfpy
        methods = {
            "f": self.f,
            "g": self.g,
            f"h_{self.order}": self.h,
            "alpha": lambda h: GAIN * h,
            "alpha_2": lambda h: GAIN * h,
        }
        kind = type(
            "Config", (cbfpy.CBFConfig,), {name: staticmethod(method) for name, method in methods.items()}
        )
        bound = np.full(self.size[0], self.bound)
        cbf = cbfpy.CBF.from_config(
            kind(len(self.start), len(bound), -bound, bound, backend=backend, solver_tol=_TOLERANCES[backend])
        )
        return lambda x, wish: cbf.safety_filter(x, wish)


def measure(ticks: int) -> list[dict[str, Any]]:
    with jax.enable_x64(True):
        scenes = _point(), _drone(), _arm()
        return [_single(each, ticks // 3) for each in scenes] + [
            _batch(each, jacobian, max(ticks // 300, 2)) for jacobian in (False, True) for each in scenes[:2]
        ]


def _circling(x: Array, time: float, radius: float) -> Array:
    return radius * np.cos(time + np.arange(len(x)) * np.pi / 2) - x


def _point() -> _Scene:
    def h(x: Any) -> Any:
        return jnp.array([1 - x @ x])

    return _Scene("point in a disc", h, 1, np.zeros(2), lambda x, time: _circling(x, time, 3.0), 3.0)


def _drone() -> _Scene:
    def h(x: Any) -> Any:
        return jnp.concatenate(
            [1 - x[:3], 1 + x[:3], jnp.linalg.norm(x[:3] - np.array([0.5, 0.5, 0.0]), keepdims=True) - 0.3]
        )

    return _Scene(
        "drone in a box", h, 2, np.zeros(6), lambda x, time: 4 * _circling(x[:3], time, 2.0) - 3 * x[3:], 8.0
    )


def _arm() -> _Scene:
    """Seven joints whose axes alternate, with three spheres on each link, among as many obstacles."""
    random = np.random.default_rng(0)
    obstacles = random.normal(size=(_SPHERES, 3))
    obstacles *= 0.8 / np.linalg.norm(obstacles, axis=1, keepdims=True)

    def h(q: Any) -> Any:
        turn, base, spheres = jnp.eye(3), jnp.zeros(3), []
        for k in range(len(q)):
            cos, sin = jnp.cos(q[k]), jnp.sin(q[k])
            turn = turn @ jnp.array(
                [[cos, 0, sin], [0, 1, 0], [-sin, 0, cos]]
                if k % 2
                else [[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]
            )
            spheres += [base + turn @ np.array([0.02, 0.0, 0.05 * share]) for share in (1, 2, 3)]
            base = spheres[-1]
        return (jnp.linalg.norm(jnp.array(spheres)[:, None] - obstacles, axis=2) - 0.12).ravel()

    return _Scene("arm", h, 1, np.full(7, 0.3), lambda x, time: 2 * _circling(x, time, 1.5), 2.0)


def _single(scene: _Scene, ticks: int) -> dict[str, Any]:
    (system, ours), theirs = scene.ours(), jax.jit(scene.theirs("elastiqp"))
    found = closed_loop(
        ours, lambda x, wish: np.asarray(theirs(x, wish)), system, scene.start, scene.wish, ticks
    )
    return row(f"{scene.name}, autodiff", "cbfpy on ElastiQP", scene.size, *found)


def _batch(scene: _Scene, jacobian: bool, repeats: int) -> dict[str, Any]:
    _, safety = scene.ours()
    one = jax.jacrev(scene.theirs("qpax"), 1) if jacobian else scene.theirs("elastiqp")
    theirs, random, times, differences = jax.jit(jax.vmap(one)), np.random.default_rng(0), [], []

    def ours(x: Array, wish: Array) -> Any:
        found = safety.batch(x, wish, jacobian=jacobian)
        return found.jacobian if jacobian else found.u

    for turn in range(1 + repeats):
        x, wish = (
            random.uniform(-0.7, 0.2, (_BATCH, len(scene.start))),
            random.normal(0, scene.bound / 2, (_BATCH, scene.size[0])),
        )
        (mine, my_time), (its, its_time) = in_turn(
            turn, ours, lambda x, wish: np.asarray(theirs(x, wish)), x, wish
        )
        times.append((my_time, its_time))
        differences.append(np.abs(mine - its).reshape(_BATCH, -1).max(axis=1))
    # qpax smooths its Jacobians, so they differ from the exact ones wherever a row is nearly binding.
    difference = None if jacobian else float(np.max(differences))
    name, peer = ("Jacobians", "cbfpy on qpax") if jacobian else ("states", "cbfpy under vmap")
    return row(f"{scene.name}, {_BATCH} {name}", peer, scene.size, times[1:], difference)
