"""One point of a sweep as kwant's ``SMatrix``, in the gauge of our modes."""

import bisect
from typing import Any

import numpy as np
import scipy.linalg

from .._common.matrices import dagger
from .._common.report import AccuracyWarning, emit
from .._common.tolerances import VISIBLE
from .._device.ports import rotations
from .._device.terminals import stabilized
from .._device.transport import Sweep
from .._lead.channels import Open
from .availability import require_kwant
from .modes import propagating_modes

kwant = require_kwant()


def kwant_smatrix(sweep: Sweep, point: int, number: int, energy: float) -> Any:
    """The `point`, which is set `number` at this energy. Leads without modes are left out."""
    part, row = sweep.parts[sweep.part_of[point]], sweep.row_of[point]
    batch = sweep.batches[bisect.bisect(sweep.batches, number, key=lambda batch: batch.stop)]
    lefts, rights, infos, leads = [], [], [], []
    for lead, (mouth, periodic) in enumerate(zip(part.mouths, batch.leads, strict=True)):
        info, used = mouth.info, np.eye(sum(mouth.widths))[mouth.signs[row] != 0]
        left, right = used, used.T
        if mouth.couplings is not None:
            channels = periodic and periodic[0].channels(periodic[1][number - batch.stop])
            if channels is None:
                lefts.append(used[:0])
                rights.append(used[:0].T)
                infos.append(info[row].copy())
                continue
            info = channels(energy)
            left, right = rotations(mouth.couplings[row] @ used.T, stabilized(info))
            defect = abs(left @ dagger(left) - np.eye(len(left))).max(initial=0)
            if len(left) != len(used) or not defect <= VISIBLE:
                emit(
                    f"At energy {energy!r} the {info.modes.count} open modes of lead {lead} do not "
                    f"fit the {len(used)} channels of its self-energy, so the elements of S are "
                    "inaccurate. Move the energy.",
                    AccuracyWarning,
                )
            left, right = left @ used, used.T @ right
        lefts.append(left)
        rights.append(right)
        infos.append(propagating_modes(info) if isinstance(info, Open) else info)
        leads.append(lead)
    data = scipy.linalg.block_diag(*lefts) @ part.values[row] @ scipy.linalg.block_diag(*rights)
    conserving = bool(part.closed[row]) and len(leads) == len(infos)
    return kwant.solvers.common.SMatrix(data, infos, leads, leads, conserving)
