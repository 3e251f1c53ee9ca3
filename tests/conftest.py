"""Options that run the suite under other conditions."""

from kwant_bgf._device import kernel as device_kernel
from kwant_bgf._fla import kernel as fla_kernel


def pytest_addoption(parser):
    parser.addoption(
        "--portable", action="store_true", help="use the kernels that need no vector instructions"
    )


def pytest_configure(config):
    if config.getoption("--portable"):
        portable = fla_kernel.builds()[0]
        fla_kernel.Kernel = portable.Kernel
        fla_kernel.InterpolatingKernel = portable.InterpolatingKernel
        device_kernel.widest = device_kernel.builds()[0]
