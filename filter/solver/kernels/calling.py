"""Calls the kernels' solver by its address.

Numba would copy it into each caller and optimise it there again, which doubles the time that compiling takes.
"""

from typing import Any

from numba import from_dtype, types
from numba.extending import intrinsic

from filter.solver.compiling.interpreter import TWINS, interpreted
from filter.solver.kernels import driver
from filter.solver.kernels.layout import WORKSPACE

BOX = from_dtype(WORKSPACE)[::1]

_ARGUMENTS = BOX, types.boolean, types.float64
_OUTCOME = types.Tuple((types.int64, types.float64, types.float64, types.int64))
_INTERPRETED_BUDGET = 1000.0  # what Python can do in a second or so


def load_solve() -> int:
    """From the cache, or by compiling. Returns its address."""
    solve: Any = driver.solve
    solve.compile(_ARGUMENTS)
    compiled = solve.overloads[_ARGUMENTS]
    assert compiled.signature.return_type == _OUTCOME
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


@intrinsic
def solve_at(typing: Any, address: Any, box: Any, resume: Any, budget: Any) -> Any:
    """`driver.solve(box, resume, budget)`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.call_conv.get_function_type(_OUTCOME, _ARGUMENTS)
        function = builder.inttoptr(args[0], kind.as_pointer())
        return context.call_conv.call_function(builder, function, _OUTCOME, _ARGUMENTS, args[1:])[1]

    return _OUTCOME(types.int64, *_ARGUMENTS), emit


TWINS[solve_at] = lambda _, box, resume, __: interpreted(driver.solve)(box, resume, _INTERPRETED_BUDGET)
