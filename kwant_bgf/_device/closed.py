"""Bound states and equilibrium need a Hermitian device, with leads whose spectrum is known."""

from .contacts import OpaqueLead, PeriodicLead


def closed_leads(
    leads: list[PeriodicLead | OpaqueLead], hermitian: bool, call: str
) -> list[PeriodicLead]:
    """Return the leads of a device that is `hermitian`, or say why `call` cannot treat it."""
    if not hermitian:
        raise ValueError(
            f"{call} needs a Hermitian device, since the poles of any other are not on the real "
            "axis. Check its on-site values, or look at ldos instead."
        )
    periodic = []
    for number, lead in enumerate(leads):
        if isinstance(lead, OpaqueLead):
            raise ValueError(
                f"{call} needs the Hamiltonian of each lead, to know its spectrum, but lead "
                f"{number} gives only a self-energy or modes. Attach a translationally invariant "
                "lead, or look at green or ldos at complex energies."
            )
        if lead.eta or not lead.solver.hermitian:
            cause = f"has eta={lead.eta}" if lead.eta else "is not Hermitian"
            raise ValueError(
                f"Lead {number} {cause}, so every level has a width, and {call} is not defined. "
                "Use a Hermitian lead with eta=0, or look at ldos."
            )
        periodic.append(lead)
    return periodic
