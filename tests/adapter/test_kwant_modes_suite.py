"""kwant's own tests of the modes' symmetries, with our leads in place of its mode solver."""

from unittest import mock

import kwant
import numpy as np
import pytest
import scipy.sparse
from kwant.physics.tests import test_leads as suite

import kwant_bgf as bgf

from ..support.leads import MatrixLead, without_kwants_solver


def our_modes(cell, hopping, projectors=None, **symmetries):
    sparse = {
        name: x if x is None else scipy.sparse.csr_matrix(x) for name, x in symmetries.items()
    }
    # The suite gives its operators phases that kwant.physics.DiscreteSymmetry would refuse.
    declared = kwant.physics.DiscreteSymmetry(projectors)
    vars(declared).update(sparse)
    return bgf.Lead(MatrixLead(np.asarray(cell), np.asarray(hopping), declared)).modes(0)


@pytest.mark.parametrize(
    "name",
    [
        "test_modes_bearded_ribbon",
        "test_PHS_TRIM_degenerate_ordering",
        "test_modes_symmetries",
        "test_chiral_symm",
        "test_cons_singular_hopping",
        "test_cons_rectangular_hopping",
        "test_cons_blocks_sizes",
        "test_block_relations_cons_PHS",
        "test_blocks_symm_complex_projectors",
        "test_for_all_evs_equal",
    ],
)
def test_suite(name):
    ours = mock.Mock(side_effect=our_modes)
    with (
        without_kwants_solver(),
        mock.patch.object(kwant.physics, "modes", ours),
        mock.patch.object(kwant.physics.leads, "modes", ours),
    ):
        getattr(suite, name)()
    assert ours.called
