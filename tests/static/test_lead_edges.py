"""A transmission at a lead's Dirac point or band edge, where its last mode closes."""

import numpy as np
import pytest

from parqlb import Lattice, Sheet, transmission
from parqlb.errors import InputError
from parqlb.kinds.transmission.angles import Angular, solved_rows


def junction(**keys):
    """Its leads have the potentials 0 and 200 meV, but for a tail of 4e-7 meV."""
    box = Lattice(lx=200, ly=1000)
    return Sheet(box, units="physical", potential=lambda x, y: 100 + 100 * np.tanh(x / 10), **keys)


@pytest.mark.parametrize(("mass", "energies"), [(0, [0, 200]), (30, [-30, 30, 170, 230])])
def test_nothing_passes_at_the_edge_of_a_band_in_either_lead(mass, energies):
    found = transmission(junction(mass=mass), energies=energies)
    assert not found.conductance.any() and np.isnan(found.fano).all()
    assert not found.flat_conductance[:, 0].any()
    assert found.table().splitlines()[3].split()[1:] == ["0", "0", "-", "-"]


def test_the_picture_has_the_limit_at_the_dirac_point_and_any_energy_between_those_run():
    found = transmission(junction(), energies=[0, 100])
    ((_, (modes,)),) = solved_rows(found, [0.0], [0])
    # With k_y near 0, only the mismatch of the spinors reflects, as at a step to a doped lead.
    cosine = np.cos(np.radians(modes.angle))
    assert len(cosine) > 100
    assert modes.transmission == pytest.approx(2 * cosine / (1 + cosine), abs=2e-3)
    assert found.plot(what="transmission", energy=83).axes[0].lines[0].get_label() == "83 meV"
    with pytest.raises(InputError, match="nearest energies are 0 and 100 meV"):
        found.to_csv("unwritten.csv", energy=83)


def test_a_lone_mode_does_not_colour_all_angles_of_a_map():
    lone = Angular(np.zeros(1), np.ones(1), np.zeros(1), 0.0)
    assert lone.tells_of(np.array([-40.0, 0.5, 40.0])).tolist() == [False, True, False]
