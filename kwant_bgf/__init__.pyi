from . import models as models
from . import paper as paper
from . import plot as plot
from . import results as results
from ._api.characteristic import faddeev_leverrier as faddeev_leverrier
from ._api.closed_form import closed_form as closed_form
from ._api.compare import compare as compare
from ._api.device import Device as Device
from ._api.lead import Lead as Lead
from ._api.lead import attach_lead as attach_lead
from ._api.lead import replace_leads as replace_leads
from ._api.semi_infinite import SemiInfinite as SemiInfinite
from ._api.solver import greens_function as greens_function
from ._api.solver import ldos as ldos
from ._api.solver import smatrix as smatrix
from ._api.solver import wave_function as wave_function
from ._common.report import AccuracyWarning as AccuracyWarning
from ._common.report import SingularEnergyWarning as SingularEnergyWarning
from ._wannier90.reader import read_wannier90 as read_wannier90

__version__: str
