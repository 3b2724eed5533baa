"""The compiled kernels. If they cannot be built, the package installs without them."""

import sysconfig
from glob import glob

from setuptools import Extension, setup

# One build then serves every Python from 3.11 on. Free-threaded ones have no such interface.
is_stable = not sysconfig.get_config_var("Py_GIL_DISABLED")

# The kernels look for NaN and inf, whatever CFLAGS says.
flags = "-std=c++17 -O3 -g0 -fno-fast-math -ffp-contract=fast -fvisibility=hidden -pthread"

kernels = Extension(
    "aaa_array._vectors._kernels",
    sorted(glob("kernels/*.cpp")),
    depends=sorted(glob("kernels/*.hpp")),
    define_macros=[("Py_LIMITED_API", "0x030B0000")] if is_stable else [],
    extra_compile_args=flags.split(),
    extra_link_args=["-pthread"],
    py_limited_api=is_stable,
    optional=True,
)

setup(ext_modules=[kernels], options={"bdist_wheel": {"py_limited_api": "cp311"}} if is_stable else {})
