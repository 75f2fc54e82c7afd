"""SciPy's BLAS and LAPACK, for kernels.

A routine takes one tuple of Fortran's arguments, and returns the last of them after the call.
Fortran reads our matrices transposed, so a lower triangle is its ``UPPER``.
"""

from __future__ import annotations

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from streamgmm.core.compile.jit import Pointer, helper
from streamgmm.core.compile.simd import advance

# These are the letters by which BLAS and LAPACK take their options.
LEFT, RIGHT, UPPER, NO, TRANSPOSED, VECTORS = b"LRUNTV"


def _routine(library: str, name: str) -> Any:
    """Return a function that kernels can call, for one of the routines that SciPy exports."""
    symbol = f"streamgmm_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # Fortran takes pointers. It can read a little-endian int64 as an int32 or as a letter.
        values = cgutils.unpack_tuple(builder, arguments[0])
        pointers = [
            value if isinstance(kind, types.CPointer) else cgutils.alloca_once_value(builder, value)
            for kind, value in zip(signature.args[0], values, strict=True)
        ]
        shape = ir.FunctionType(ir.VoidType(), [each.type for each in pointers])
        builder.call(cgutils.get_or_insert_function(builder.module, shape, symbol), pointers)
        return builder.load(pointers[-1])

    return intrinsic(lambda context, arguments: (types.int64(arguments), lower))


dtrmm, dtrsm = (_routine("blas", name) for name in ("dtrmm", "dtrsm"))
dpotrf, dtrtri, dsyevd = (_routine("lapack", name) for name in ("dpotrf", "dtrtri", "dsyevd"))


@helper
def eigendecompose(matrix: Pointer, d: int, values: Pointer, work: Pointer) -> bool:
    """Replace the rows of a symmetric ``matrix`` by its eigenvectors. Return whether it worked.

    The eigenvalues are written to ``values``, in ascending order.
    """
    n_reals, n_integers = 1 + 6 * d + 2 * d * d, 3 + 5 * d  # LAPACK needs at least these.
    integers = advance(work, n_reals)
    return not dsyevd(
        (VECTORS, UPPER, d, matrix, d, values, work, n_reals, integers, n_integers, 0)
    )
