"""The compiler that turns a Python kernel into cached machine code. It knows no physics.

A kernel is an inner loop, written in the part of Python that numba compiles. To read one, you need
only the vocabulary at the top of vectors.py. To call one, see `compile_kernel` in kernels.py.
"""
