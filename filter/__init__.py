"""Matrix Control Barrier Functions: barriers, their conditions and the safety filter. See docs/library.md."""

from filter.barrier import BarrierError
from filter.baselines import ScalarEigenvalue, SoftMax
from filter.boolean import AllOf, AnyOf, AtLeast
from filter.class_k import cubic, linear, tanh
from filter.conditions import (
    Exponential,
    General,
    Indefinite,
    KthLargest,
    Nested,
    SecondOrder,
    SecondOrderIndefinite,
    SmallestEigenvalue,
)
from filter.connectivity import connectivity_barrier
from filter.constraint import Lmi, Rows, Tier
from filter.function import Barrier
from filter.localisation import Beacons, Localisation
from filter.penalties import Lyapunov, soft
from filter.regions import KeepIn, KeepOut, scalar_sphere
from filter.safety_filter import SafetyFilter
from filter.shapes import box, cone, convex_hull, cylinder, ellipsoid, elliptope, polytope, rotation, sphere
from filter.solver import Result, Route, Solver, compile_kernels, cvxpy_constraints, project
from filter.spectrahedron import Spectrahedron
from filter.swarm import SwarmFilter, SwarmLimits, laplacian_eigenvalues
from filter.system import System, double_integrator, single_integrator

__all__ = [
    "AllOf",
    "AnyOf",
    "AtLeast",
    "Barrier",
    "BarrierError",
    "Beacons",
    "Exponential",
    "General",
    "Indefinite",
    "KeepIn",
    "KeepOut",
    "KthLargest",
    "Lmi",
    "Localisation",
    "Lyapunov",
    "Nested",
    "Result",
    "Route",
    "Rows",
    "SafetyFilter",
    "ScalarEigenvalue",
    "SecondOrder",
    "SecondOrderIndefinite",
    "SmallestEigenvalue",
    "SoftMax",
    "Solver",
    "Spectrahedron",
    "SwarmFilter",
    "SwarmLimits",
    "System",
    "Tier",
    "box",
    "compile_kernels",
    "cone",
    "connectivity_barrier",
    "convex_hull",
    "cubic",
    "cvxpy_constraints",
    "cylinder",
    "double_integrator",
    "ellipsoid",
    "elliptope",
    "laplacian_eigenvalues",
    "linear",
    "polytope",
    "project",
    "rotation",
    "scalar_sphere",
    "single_integrator",
    "soft",
    "sphere",
    "tanh",
]
