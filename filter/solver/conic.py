"""A workspace's problem in the standard conic form, for general solvers."""

import warnings
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from filter.constraint import Array, Tier
from filter.solver.checks import Indices
from filter.solver.kernels.layout import GROUND, Record


@dataclass(frozen=True)
class Conic:
    """min ½ xᵀPx + qᵀx with b − Ax in, in order: zeros, nonnegatives, second-order cones, PSD cones.

    A PSD cone lists its lower triangle by rows, with the off-diagonal entries multiplied by √2.
    """

    P: Any
    q: Array
    A: Any
    b: Array
    pins: Indices  # the workspace's rows behind each kind of cone
    flat: Indices
    curved: Indices
    ball_sizes: list[int]
    block_sizes: list[int]
    variables: Indices  # the workspace's variables at the front of x


def triangle(size: int) -> tuple[Indices, Indices, Array]:
    """The line, column and factor of each entry of a PSD cone."""
    i, j = np.tril_indices(size)
    return i, j, np.where(i == j, 1.0, np.sqrt(2.0))


def unfolded(cone: Array, size: int) -> Array:
    """The symmetric matrix that a PSD cone's entries stand for."""
    (i, j, scale), matrix = triangle(size), np.empty((size, size))
    matrix[i, j] = matrix[j, i] = cone / scale
    return matrix


def _sparse_rows(rows: Record, values: Array, count: int, width: int) -> Any:
    from scipy import sparse

    start = rows["start"][: count + 1].astype(np.int64)
    entries = values[: start[-1]].copy(), rows["index"][: start[-1]].astype(np.int64), start
    return sparse.csr_array(entries, shape=(count, width))


def _block(w: Record, b: int, edges: Any) -> tuple[Any, Array]:
    """Block b's triangle as gradient·x + constant."""
    from scipy import sparse

    first, stop = w["first_line"][b : b + 2]
    i, j, scale = triangle(stop - first)
    own = np.arange(*w["first_edge"][b : b + 2])
    head, tail = w["head"][own].astype(np.int64), w["tail"][own].astype(np.int64)
    pair = tail != GROUND
    line = np.r_[head, tail[pair], np.maximum(head, tail)[pair]]
    column = np.r_[head, tail[pair], np.minimum(head, tail)[pair]]
    places = line * (line + 1) // 2 + column, np.r_[own, own[pair], own[pair]]
    spread = sparse.csr_array(
        (np.where(line == column, 1.0, -np.sqrt(2.0)), places), (len(i), edges.shape[0])
    )
    diagonal = np.flatnonzero(i == j)
    slack_places = diagonal, np.full(len(diagonal), w["inputs"] + b)
    slack = sparse.csr_array((np.ones(len(diagonal)), slack_places), (len(i), edges.shape[1]))
    return spread @ edges + slack, w["block_constant"][first + i, j] * scale


def _ball(w: Record, r: int, rows: Any) -> tuple[Any, Array]:
    """A curved row says l ≥ ½|x|² for an affine l, which is |(l − ½, x)| ≤ l + ½."""
    from scipy import sparse

    entries = w["rows"]["index"][w["rows"]["start"][r] : w["rows"]["start"][r + 1]].astype(np.int64)
    count, curvature = len(entries), w["curvature"][r]
    chosen = sparse.csr_array((np.ones(count), (np.arange(count), entries)), (count, rows.shape[1]))
    level = w["constant"][r] / curvature
    return sparse.vstack([rows[[r, r]] / curvature, chosen]), np.r_[level + 0.5, level - 0.5, np.zeros(count)]


def state(w: Record, firm: Tier = Tier.PRIORITY) -> Conic:
    """The problem in which the tiers below `firm` may give way at their prices, and the rest may not."""
    from scipy import sparse

    count, inputs, known, blocks = (
        int(w[key]) for key in ("row_count", "inputs", "variables", "block_count")
    )
    soft_blocks = w["block_tier"][:blocks].clip(0) < firm
    soft = np.flatnonzero(w["tier"][:count].clip(0) < firm)
    width = known + len(soft)  # a shortfall for each soft row follows the workspace's variables
    shortfalls = (
        sparse.eye_array(len(soft), width, k=known).tocsr() if len(soft) else sparse.csr_array((0, width))
    )
    placing = sparse.csr_array((np.ones(len(soft)), (soft, np.arange(len(soft)))), (count, len(soft)))
    rows = _sparse_rows(w["rows"], w["linear"], count, width) + placing @ shortfalls
    edges = _sparse_rows(w["edges"], w["edges"]["value"], int(w["edges"]["count"]), width)

    pinned = (w["label"][:count] == 0) & (firm == Tier.PRIORITY)
    is_flat = (w["curvature"][:count] == 0) & ~pinned
    is_flat[w["slack_row"][:blocks][~soft_blocks]] = False
    pins, flat = np.flatnonzero(pinned)[::2], np.flatnonzero(is_flat)
    curved = np.flatnonzero(w["curvature"][:count])
    balls = [_ball(w, int(r), rows) for r in curved]
    parts = [(rows[chosen], w["constant"][chosen]) for chosen in (pins, flat)]
    parts += [(shortfalls, np.zeros(len(soft))), *balls, *(_block(w, b, edges) for b in range(blocks))]

    variables = np.r_[np.arange(inputs), inputs + np.flatnonzero(soft_blocks)]
    A = -sparse.vstack([gradient for gradient, _ in parts]).tocsc()[:, np.r_[variables, known:width]]
    A.eliminate_zeros()
    return Conic(
        P=sparse.diags_array(np.r_[np.ones(len(variables)), w["stiffness"][soft]]).tocsc(),
        q=np.r_[-w["target"][variables], w["price"][soft]],
        A=A,
        b=np.concatenate([constant for _, constant in parts]),
        pins=pins,
        flat=flat,
        curved=curved,
        ball_sizes=[len(constant) for _, constant in balls],
        block_sizes=np.diff(w["first_line"][: blocks + 1]).tolist(),
        variables=variables,
    )


def cone_sizes(problem: Conic) -> list[int]:
    """The number of A's rows in each cone."""
    nonnegative = len(problem.flat) + len(problem.q) - len(problem.variables)
    triangles = (size * (size + 1) // 2 for size in problem.block_sizes)
    return [len(problem.pins), nonnegative, *problem.ball_sizes, *triangles]


def write_answer(w: Record, problem: Conic, x: Array, y: Array) -> None:
    """Put a primal and dual answer where the certificate reads them."""
    inputs = w["inputs"]
    w["x"][: w["variables"]] = 0.0
    w["x"][problem.variables] = x[: len(problem.variables)]
    pins, flat, *cones = np.split(y, np.cumsum(cone_sizes(problem))[:-1])
    multiplier = w["multiplier"]
    multiplier[problem.pins], multiplier[problem.pins + 1] = np.maximum(pins, 0.0), np.maximum(-pins, 0.0)
    multiplier[problem.flat] = np.maximum(flat[: len(problem.flat)], 0.0)
    for r, cone in zip(problem.curved, cones, strict=False):
        multiplier[r] = max(cone[0] + cone[1], 0.0) / w["curvature"][r]
    for b, cone in enumerate(cones[len(problem.curved) :]):
        first, size = w["first_line"][b], problem.block_sizes[b]
        w["dual"][first : first + size, :size] = dual = unfolded(cone, size)
        if inputs + b not in problem.variables:
            multiplier[w["slack_row"][b]] = max(-w["target"][inputs + b] - dual.trace(), 0.0)


def clarabel_solver(problem: Conic, **settings: Any) -> Any:
    import clarabel

    chosen = clarabel.DefaultSettings()
    # One thread, because the stack forks.
    for name, value in ({"verbose": False, "max_threads": 1} | settings).items():
        setattr(chosen, name, value)
    zero, nonnegative, *_ = cone_sizes(problem)
    cones = [clarabel.ZeroConeT(zero), clarabel.NonnegativeConeT(nonnegative)]
    cones += [clarabel.SecondOrderConeT(size) for size in problem.ball_sizes]
    cones += [clarabel.PSDTriangleConeT(size) for size in problem.block_sizes]
    return clarabel.DefaultSolver(problem.P, problem.q, problem.A, problem.b, cones, chosen)


_TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11, "max_iter": 50}
# With its usual 0.99, Clarabel stalls short of the certificate on one in eight problems in which a cone gives way.
_TIGHT["max_step_fraction"] = 0.9


def solve_with(backend: str, problem: Conic) -> tuple[Array, Array]:
    return solve_with_cvxpy(problem) if backend == "cvxpy" else solve_with_clarabel(problem)


def solve_with_clarabel(problem: Conic) -> tuple[Array, Array]:
    """The last primal and dual point, whatever the status: the certificate decides."""
    try:
        solution = clarabel_solver(problem, **_TIGHT).solve()
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # how a failure inside its Rust code arrives
            raise
        return _no_answer(problem)
    return np.array(solution.x), np.array(solution.z)


def _no_answer(problem: Conic) -> tuple[Array, Array]:
    return np.full(len(problem.q), np.nan), np.zeros(len(problem.b))


def cvxpy_model(problem: Conic, parametrised: bool = False) -> tuple[Any, Any, list[tuple[slice, Any]]]:
    """The CVXPY problem, its variable, and its constraints with the rows of A that each stands for.

    If `parametrised`, q, b and the entries that A has by rows are parameters of those names, without values.
    """
    import cvxpy as cp
    from scipy import sparse

    x, rows = cp.Variable(len(problem.q)), problem.A.tocsr()
    q, b = (
        cp.Parameter(len(getattr(problem, name)), name=name) if parametrised else getattr(problem, name)
        for name in "qb"
    )
    if parametrised:
        terms = cp.multiply(cp.Parameter(rows.nnz, name="A"), x[rows.indices])
        rows = sparse.csr_array((np.ones(rows.nnz), np.arange(rows.nnz), rows.indptr))
    else:
        terms = x
    ends = np.cumsum([0, *cone_sizes(problem)])
    spans = [slice(first, stop) for first, stop in pairwise(ends)]
    stated = {}
    for k, span in enumerate(spans):
        if span.start == span.stop:
            continue
        slack, block = b[span] - rows[span] @ terms, k - 2 - len(problem.ball_sizes)
        if k < 2:
            stated[k] = slack >= 0 if k else -slack == 0
        elif block < 0:
            stated[k] = cp.SOC(slack[0], slack[1:])
        else:
            size = problem.block_sizes[block]
            i, j, scale = triangle(size)
            places = np.r_[i * size + j, j * size + i], np.tile(np.arange(len(i)), 2)
            unfold = sparse.csr_array((np.tile(scale / 2, 2), places), (size * size, len(i)))
            stated[k] = cp.reshape(unfold @ slack, (size, size), order="C") >> 0
    cost = 0.5 * cp.sum(cp.multiply(problem.P.diagonal(), cp.square(x))) + q @ x
    model = cp.Problem(cp.Minimize(cost), list(stated.values()))
    return model, x, [(spans[k], constraint) for k, constraint in stated.items()]


def solve_with_cvxpy(problem: Conic) -> tuple[Array, Array]:
    import cvxpy as cp

    model, x, constraints = cvxpy_model(problem)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            model.solve(cp.CLARABEL, max_threads=1, **_TIGHT)
    except cp.SolverError:
        return _no_answer(problem)
    if x.value is None:
        return _no_answer(problem)
    y = np.zeros(len(problem.b))
    for span, constraint in constraints:
        dual = constraint.dual_value
        if isinstance(constraint, cp.PSD):
            i, j, scale = triangle(len(dual))
            dual = dual[i, j] * scale
        y[span] = np.concatenate([np.ravel(part) for part in dual]) if isinstance(dual, list) else dual
    return x.value, y
