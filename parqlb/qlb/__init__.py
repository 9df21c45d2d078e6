"""The quantum lattice Boltzmann schemes, which evolve one linear Dirac cone in time.

Along one axis, the massless Dirac equation has two solutions that keep their shape: one moves
forwards and one backwards. Their amplitudes f and r, the "movers", are to these schemes what the
populations are to a lattice Boltzmann fluid. For x and for y in turn, a time step

    rotates   the spinor on each site to the movers along that axis,
    collides  them, which is how the mass and the potentials act,
    streams   f to the next site and r to the one before, and rotates back.

On a curved or strained sheet a wave crosses less than a cell in a step. The two schemes differ in
how they slow it down:

    paper/    is the scheme of Debus, Mendoza and Herrmann, arXiv:1803.01345. It streams only a
              fraction of each mover. That damps short waves, so it is of first order and loses
              norm. Use it to reproduce the paper.
    unitary/  is the default. It streams all of each mover, by two half cells, in two bases whose
              velocities have the right mean. It is of second order and keeps the norm.

Read paper/kernel.py first, with docs/method.md beside it: it follows the paper equation by
equation. Then read unitary/rows.py. In each folder, propagator.py is what the rest of the package
calls, and coefficients.py or angles.py turns a sheet into the kernel's tables. Both schemes share
absorber.py, and error_model.py, which estimates how far they move an energy level.
"""
