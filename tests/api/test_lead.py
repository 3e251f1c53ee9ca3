import copy
import itertools
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import kwant
import numpy as np
import pytest

import kwant_bgf as bgf
from kwant_bgf._adapter.leads import evaluated

from ..support.checks import S0, SX, SZ, assert_close
from ..support.leads import (
    IS_KWANT_1_4,
    assert_unitary,
    chain_selfenergy,
    device,
    diamond,
    rashba_wire,
    ribbon,
    ssh,
    strip,
    wire,
)

PARAMS = {"field": 0.3, "alpha": 0.4}


def slab_selfenergy(lead, energy, cells=3000):
    """The limit of a long piece, one cell at a time."""
    cell, hopping = lead.cell_hamiltonian(), lead.inter_cell_hopping()
    inverse = energy * np.eye(len(cell)) - cell
    sigma = np.zeros((hopping.shape[1],) * 2)
    for _ in range(cells):
        green = np.linalg.inv(inverse - np.pad(sigma, (0, len(cell) - len(sigma))))
        sigma = hopping.conj().T @ green @ hopping
    return sigma


def solver_blocks(lead, params=None):
    return evaluated(lead, params).solver.blocks[0]


@pytest.mark.parametrize(
    "energy", [0, 0.5, np.float32(1.5), np.array(3), 1e-12j, 0.5 - 1e-12j, [], [[1, 3], [-3, 0]]]
)
def test_chain(energy):
    assert_close(
        bgf.Lead(wire(0, -1)).selfenergy(energy), chain_selfenergy(energy)[..., None, None]
    )


@pytest.mark.parametrize("energy", [2, -2])
@pytest.mark.parametrize("declared", [{}, {"time_reversal": 1}])
def test_band_edge(energy, declared):
    syst = device(wire(0, -1, **declared), disorder=0.5, attach=bgf.attach_lead).finalized()
    assert_close(syst.leads[0].selfenergy([energy]), [[[energy / 2]]])
    assert kwant.smatrix(syst, energy).transmission(1, 0) < 1e-6


def test_pole():
    lead = bgf.Lead(ssh())
    with pytest.raises(ValueError, match="pole at energy 0"):
        lead.selfenergy(0)
    with pytest.warns(bgf.SingularEnergyWarning) as caught:
        sigma = lead.selfenergy([1e-5, 0, -1e-5])
    assert len(caught) == 1 and caught[0].filename == __file__
    assert np.isnan(sigma[1]).all()
    assert_close(sigma[::2, 1, 1], [0.75e5, -0.75e5])
    assert lead.diagnose([1e-7, 0]).pole.tolist() == [False, True]


def test_the_estimated_error_is_small_at_ordinary_energies():
    assert max(bgf.Lead(ssh()).diagnose([0.1, 1.0, 3.0]).error) < 1e-12


def test_smatrix_at_a_pole():
    syst = device(wire(0 * S0, -S0), other=ssh(), attach=bgf.attach_lead)
    syst = syst.finalized()
    with pytest.raises(ValueError, match="pole"):
        syst.leads[1].selfenergy(0)
    smatrix = kwant.smatrix(syst, 0).data
    assert_unitary(smatrix)
    assert_close(smatrix, kwant.smatrix(syst, 1e-9).data, 1e-6)


def test_flat_band():
    lead = bgf.Lead(diamond())
    # The even combination of the rims forms a chain with hopping sqrt(2).
    assert_close(lead.selfenergy(0), np.outer([0, 1, 1], [0, 1, 1]) * -1j / np.sqrt(2))
    assert_close(lead.modes(0)[1].selfenergy(), lead.selfenergy(0))


def test_weak_distant_hopping_is_kept():
    lead = bgf.Lead(wire(0, -1, 2e-5))
    sigma, expected = lead.selfenergy(0.4 + 0.05j), slab_selfenergy(lead, 0.4 + 0.05j)
    assert_close(sigma, expected, 1e-12)
    assert_close(sigma[0, 1], expected[0, 1], 1e-7)


def test_zero_hopping():
    lead = bgf.Lead(wire(SX, 0 * S0))
    assert np.array_equal(lead.selfenergy([0.3, 1]), np.zeros((2, 2, 2)))
    assert np.array_equal(lead.modes(0.3)[1].selfenergy(), np.zeros((2, 2)))
    syst = device(wire(SX, S0), attach=bgf.attach_lead)
    syst.leads.insert(0, kwant.builder.BuilderLead(wire(SX, 0 * S0), syst.leads[0].interface))
    smatrix = kwant.smatrix(bgf.replace_leads(syst).finalized(), 0.3, out_leads=[2])
    assert_close(smatrix.transmission(2, 1), 2)


def test_no_hopping_at_all():
    with pytest.warns(RuntimeWarning, match="disconnected"):
        lead = bgf.Lead(wire(1))
    assert lead.selfenergy(1).shape == (0, 0)
    assert lead.selfenergy([0, 1]).shape == (2, 0, 0)
    assert lead.modes(0.5)[1].nmodes == 0
    syst = device(wire(0, -1), attach=bgf.attach_lead)
    bgf.attach_lead(syst, wire(1))
    with pytest.warns(RuntimeWarning, match="disconnected"):
        assert_close(kwant.smatrix(syst.finalized(), 0.5).transmission(1, 0), 1)


def test_hopping_that_skips_cells():
    assert_close(bgf.Lead(wire(0, None, -1)).selfenergy(0.5), chain_selfenergy(0.5) * S0)


def test_absorbing_lead():
    lead = bgf.Lead(wire(-0.2j, -1))
    assert_close(lead.selfenergy(0.5), [[chain_selfenergy(0.5 + 0.2j)]])
    with pytest.raises(ValueError, match="not Hermitian"):
        lead.modes(0.5)
    uneven = bgf.Lead(wire(SX - np.diag([0.3j, 0]), -S0, 0.2 * SZ))
    assert_close(uneven.selfenergy(0.5), slab_selfenergy(uneven, 0.5))


@pytest.mark.parametrize(("unit", "offset"), [(1.6e-19, 0), (2.4e14, 0), (1, 1024)])
def test_units(unit, offset):
    lead = wire(offset * S0 + 0.25 * unit * SZ, -unit * S0, conservation_law=-SZ, time_reversal=S0)
    lead, energy = bgf.Lead(lead), offset + 0.5 * unit
    expected = unit * np.diag(chain_selfenergy([0.25, 0.75]))
    propagating, stabilized = lead.modes(energy)
    assert_close(lead.selfenergy(energy), expected)
    assert_close(stabilized.selfenergy(), expected)
    assert_close(propagating.velocities[2:], -2 * np.diag(expected).imag)
    assert_close((abs(propagating.wave_functions) ** 2).sum(0), 1 / abs(propagating.velocities))


def test_eta():
    syst = device(wire(0, -1)).finalized()
    broadened = bgf.replace_leads(syst, [1], eta=0.1)
    lead = broadened.leads[1]
    assert not hasattr(lead, "modes") and hasattr(bgf.Lead(lead), "modes")
    assert_close(lead.selfenergy([0.5]), [[[chain_selfenergy(0.5 + 0.1j)]]])
    reference = copy.copy(syst)
    function = lambda energy, args: [[chain_selfenergy(energy + 0.1j)]]  # noqa: E731
    reference.leads = [syst.leads[0], kwant.builder.SelfEnergyLead(function, [], [])]
    solver = bgf if IS_KWANT_1_4 else kwant
    found, expected = (solver.smatrix(s, 0.5, (), [0], [0]).data for s in (broadened, reference))
    assert_close(abs(found), abs(expected))
    assert_close(*(kwant.greens_function(s, 0.5).data for s in (broadened, reference)))


@pytest.mark.parametrize("builder", [wire(SX, S0, 0.3j * SZ, 0.1 * SX), ribbon((1, 0), 2.1, 4)])
@pytest.mark.parametrize("reverse", [False, True])
def test_solver_gets_the_small_cell(builder, reverse):
    builder = builder.reversed() if reverse else builder
    theirs = device(builder, 6).finalized().leads[0]
    reach = theirs.cell_size // len(builder.sites())
    for lead in (bgf.Lead(builder), bgf.Lead(theirs)):
        assert lead.sites == theirs.sites
        assert len(solver_blocks(lead)) == 2 * reach + 1 > 3
        assert_close(lead.selfenergy(0.7), theirs.selfenergy(0.7))


def test_small_cell_only_where_the_values_repeat():
    staggered = wire(lambda site, step: step * (site.tag[0] % 2), -1, -0.4)
    theirs = device(staggered, 4).finalized().leads[0]
    lead = bgf.Lead(theirs)
    for step, blocks in [(0, 5), (1e-6, 3), (0, 5)]:
        params = {"step": step}
        assert len(solver_blocks(lead, params)) == blocks
        assert_close(lead.selfenergy(0.3, params=params), theirs.selfenergy(0.3, params=params))


def test_values_are_never_reused():
    state = {"onsite": 0}
    lead = bgf.Lead(wire(lambda site: state["onsite"], -1))
    for state["onsite"] in (0, 1, 1, 0):
        sigma = lead.selfenergy(0.5)
        assert_close(sigma, [[chain_selfenergy(0.5 - state["onsite"])]])
        stabilized = lead.modes(0.5)[1]
        assert_close(stabilized.selfenergy(), sigma)
        sigma[:] = stabilized.sqrt_hop[:] = stabilized.vecs[:] = 0  # the results are the caller's


def test_it_is_a_kwant_lead():
    theirs, lead = strip(3).finalized(), bgf.Lead(strip(3))
    assert isinstance(lead, kwant.system.InfiniteSystem)
    assert bgf.Lead(rashba_wire()).parameters == {"field", "alpha"}
    assert_close(kwant.physics.Bands(lead)(0.3), kwant.physics.Bands(theirs)(0.3))
    wave = lead.modes(2)[0].wave_functions[:, 0]
    assert_close(kwant.operator.Density(lead)(wave), abs(wave) ** 2)


def test_symmetry_class_of_the_users_own():
    class Shift(kwant.builder.Symmetry):
        num_directions = 1
        subgroup = has_subgroup = None

        def which(self, site):
            return site.tag

        def act(self, element, a, b=None):
            a, b = (site and site.family(*site.tag + element) for site in (a, b))
            return (a, b) if b else a

    chain, builder = kwant.lattice.chain(norbs=1), kwant.Builder(Shift())
    builder[chain(0)], builder[chain(0), chain(1)] = 0, -1
    assert_close(bgf.Lead(builder).selfenergy(0.5), [[chain_selfenergy(0.5)]])


def test_pickle():
    lead = rashba_wire()
    lead.conservation_law = S0
    syst = device(lead, attach=bgf.attach_lead)
    expected = kwant.smatrix(finalized := syst.finalized(), 1, params=PARAMS).data
    for twin in (
        pickle.loads(pickle.dumps(syst)).finalized(),
        pickle.loads(pickle.dumps(finalized)),
    ):
        assert isinstance(twin.leads[0], bgf.Lead)
        assert_close(kwant.smatrix(twin, 1, params=PARAMS).data, expected)
    assert not hasattr(pickle.loads(pickle.dumps(bgf.Lead(lead, eta=0.1))), "modes")


def test_threads_with_different_parameters():
    lead = bgf.Lead(wire(lambda site, mu: mu, -1))
    mus = np.tile([0, 0.3, 0.3, 0.9], 40)

    def both(mu):
        params = {"mu": mu}
        return lead.selfenergy(0.5, params=params), lead.modes(0.5, params=params)[1].selfenergy()

    with ThreadPoolExecutor(4) as pool:
        found = np.reshape(list(pool.map(both, mus)), (-1, 2))
    assert_close(found.T, [chain_selfenergy(0.5 - mus)] * 2)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_fork_and_executor():
    lead, energies = bgf.Lead(wire(lambda site: 0, -1)), np.linspace(-3, 3, 50)
    expected = chain_selfenergy(energies)[:, None, None]
    assert_close(lead.selfenergy(energies, threads=2), expected)
    context = multiprocessing.get_context("fork")
    results = context.Queue()
    child = context.Process(target=lambda: results.put(lead.selfenergy(energies, threads=2)))
    child.start()
    assert_close(results.get(timeout=30), expected)
    child.join()
    with ProcessPoolExecutor(1, context) as pool:
        assert_close(lead.selfenergy(energies, executor=pool), expected)


def test_inaccuracy_is_reported():
    lead = bgf.Lead(wire(0, -1), method="recursive")
    with pytest.warns(bgf.AccuracyWarning):
        lead.selfenergy(0.5 + 1e-6j)
    assert not lead.diagnose(0.5 + 1e-6j).accurate


def test_absurd_range():
    chain = kwant.lattice.chain(norbs=1)
    lead = wire(0, -1)
    lead[chain(0), chain(10**9)] = 1
    with pytest.raises(ValueError, match="range"):
        bgf.Lead(lead)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda lead: bgf.Lead(lead, method="fast"), ValueError, "method"),
        (lambda lead: bgf.Lead(lead, eta=1j), TypeError, "eta"),
        (lambda lead: bgf.Lead(lead, eta=np.nan), ValueError, "eta"),
        (lambda lead: bgf.Lead(bgf.models.chern_insulator()), ValueError, "one direction"),
        (lambda lead: bgf.Lead(device(wire(0, 1)).finalized()), TypeError, "lead must be"),
        (lambda lead: lead.selfenergy(np.nan), ValueError, "energy"),
        (lambda lead: lead.selfenergy([0, np.inf]), ValueError, "energy"),
        (lambda lead: lead.selfenergy("1"), TypeError, "energy"),
        (lambda lead: lead.modes(np.inf), ValueError, "energy"),
        (lambda lead: lead.modes(1 + 1e-12j), ValueError, "real energy"),
        (lambda lead: lead.modes([0, 1]), ValueError, "one energy"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(bgf.Lead(wire(0, -1)))


@pytest.mark.parametrize("method", ["selfenergy", "modes", "diagnose"])
@pytest.mark.parametrize("args", [(), ((),)])
def test_an_energy_too_large_for_a_float(method, args):
    with pytest.raises(ValueError, match="too large"):
        getattr(bgf.Lead(wire(0, -1)), method)(10**400, *args)


def test_the_recursion_has_no_modes():
    syst = bgf.replace_leads(device(wire(0, -1)).finalized(), method="recursive")
    with pytest.raises(ValueError, match='method="recursive".*method="auto"'):
        kwant.smatrix(syst, 0.5)


def test_bound_states_use_the_exact_lead_under_the_recursion():
    """A weak impurity binds a state so near the band that the recursion would not converge."""
    syst = device(wire(0, -1), 1)
    syst[min(syst.sites())] = 0.01
    syst = syst.finalized()
    for found in (
        bgf.Device(bgf.replace_leads(syst, method="recursive")),
        bgf.Device(syst, method="recursive"),
    ):
        assert_close(found.bound_states((2, 3)).energies, [np.hypot(2, 0.01)])


def test_a_sweep_over_no_parameters_has_no_axis():
    sigma = bgf.Lead(wire(0, -1)).selfenergy(0.3, sweep={})
    assert_close(sigma, [[chain_selfenergy(0.3)]])


def test_one_energy_checks_its_executor_too():
    with pytest.raises(TypeError, match="executor"):
        bgf.Lead(wire(0, -1)).selfenergy(0.3, executor=3)


def test_functions_that_share_a_generator_give_the_same_lead_each_time():
    chain = kwant.lattice.chain(norbs=1)

    def selfenergy(order):
        """The functions are made in some order, which decides where they lie in memory."""
        rng = np.random.default_rng(0)
        functions = {x: lambda site: rng.uniform(-1, 1) for x in order}
        lead = kwant.Builder(kwant.TranslationalSymmetry([4]))
        for x in range(4):
            lead[chain(x)] = functions[x]
        lead[chain.neighbors()] = -1
        return bgf.Lead(lead).selfenergy(0.3)

    for order in itertools.permutations(range(4)):
        assert_close(selfenergy(order), selfenergy(range(4)))
