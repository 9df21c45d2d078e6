"""Importing this gives SIMD vectors a − b, a / b and abs(a), which only this scheme needs."""

import operator

from numba.extending import overload

from parqlb.schemes.lanes import _LANES, _VECTOR, WIDTH, _call, _instruction

_subtract = _instruction(_LANES(_LANES, _LANES))(lambda builder, a, b: builder.fsub(a, b))
_divide = _instruction(_LANES(_LANES, _LANES))(lambda builder, a, b: builder.fdiv(a, b))
_absolute = _instruction(_LANES(_LANES))(
    lambda builder, a: _call(builder, f"llvm.fabs.v{WIDTH}f64", _VECTOR, a)
)
overload(operator.sub)(lambda a, b: (lambda a, b: _subtract(a, b)) if a == b == _LANES else None)
overload(operator.truediv)(lambda a, b: (lambda a, b: _divide(a, b)) if a == b == _LANES else None)
overload(abs)(lambda a: (lambda a: _absolute(a)) if a == _LANES else None)
