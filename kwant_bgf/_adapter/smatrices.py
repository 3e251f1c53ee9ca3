"""One point of a sweep as kwant's ``SMatrix``, in the gauge of our modes."""

import bisect
from typing import Any

import numpy as np
import scipy.linalg

from .._common.report import AccuracyWarning, emit
from .._device.ports import rotations
from .._device.terminals import stabilized
from .._device.transport import Sweep
from .._lead.channels import Open
from .availability import require_kwant
from .modes import kwant_modes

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
            if info.modes.count != len(used):
                emit(
                    f"At energy {energy!r} lead {lead} has {info.modes.count} open modes, but only "
                    f"{len(used)} channels were resolved. Move the energy.",
                    AccuracyWarning,
                )
            left, right = rotations(mouth.couplings[row] @ used.T, stabilized(info))
            left, right = left @ used, used.T @ right
        lefts.append(left)
        rights.append(right)
        infos.append(kwant_modes(info)[0] if isinstance(info, Open) else info)
        leads.append(lead)
    data = scipy.linalg.block_diag(*lefts) @ part.values[row] @ scipy.linalg.block_diag(*rights)
    conserving = bool(part.closed[row]) and len(leads) == len(infos)
    return kwant.solvers.common.SMatrix(data, infos, leads, leads, conserving)
