"""The errors of the grid and of the box are measured by repeating a calculation.

A *trial* is the calculation, or a cheaper pilot of it, on another grid or at other Bloch momenta.
Its *readings* are the values whose error is wanted. A *ladder* of trials is climbed until the
readings agree to the accuracy that was asked for. docs/accuracy.md explains the method.
"""

#: The default accuracies: of energies, as a share of the largest one that is asked for; and of a
#: curve, a map or a wave function, as a share of its largest value or of its norm.
OF_ENERGIES, OF_CURVES = 1e-3, 1e-2
