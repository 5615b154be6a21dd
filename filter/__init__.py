"""Matrix Control Barrier Functions: barriers, their conditions and the safety filter. See docs/library.md."""

from filter.barriers.base import BarrierError
from filter.barriers.boolean import AllOf, AnyOf, AtLeast
from filter.barriers.connectivity import connectivity_barrier
from filter.barriers.function import Barrier
from filter.barriers.localisation import Beacons, Localisation
from filter.barriers.regions import KeepIn, KeepOut, scalar_sphere
from filter.barriers.shapes import (
    box,
    cone,
    convex_hull,
    cylinder,
    ellipsoid,
    elliptope,
    polytope,
    rotation,
    sphere,
)
from filter.barriers.soft import Lyapunov, soft
from filter.barriers.spectrahedron import Spectrahedron
from filter.conditions.baselines import ScalarEigenvalue, SoftMax
from filter.conditions.class_k import cubic, linear, tanh
from filter.conditions.first_order import (
    Exponential,
    General,
    Indefinite,
    KthLargest,
    Nested,
    SmallestEigenvalue,
)
from filter.conditions.higher_order import HighOrder, SecondOrder, SecondOrderIndefinite
from filter.constraint import Lmi, Rows, Tier
from filter.prediction.backup import Backup
from filter.safety_filter import SafetyFilter
from filter.solver import Result, Route, Solver, compile_kernels, cvxpy_constraints, project
from filter.swarm import SwarmFilter, SwarmLimits, laplacian_eigenvalues
from filter.system import System, double_integrator, single_integrator

__all__ = [
    "AllOf",
    "AnyOf",
    "AtLeast",
    "Backup",
    "Barrier",
    "BarrierError",
    "Beacons",
    "Exponential",
    "General",
    "HighOrder",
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
