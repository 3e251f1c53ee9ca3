from ._api.characteristic import Characteristic as Characteristic
from ._api.closed_form import ClosedForm as ClosedForm
from ._api.compare import Comparison as Comparison
from ._api.transport import SMatrices as SMatrices
from ._common.report import Diagnostics as Diagnostics
from ._device.bound_states import DeviceStates as DeviceStates
from ._halfspace.bound_states import BoundStates as BoundStates
