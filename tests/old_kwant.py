"""Build kwant 1.4.4 for ``make test-matrix``: ``python -m tests.old_kwant``. It needs NumPy 1."""

from kwant_bgf._commands.install import Release, install_kwant

SHA256 = "6cf76cc09166714a46644a8127b82b386b1a8e76b8c836c95281f6f8be72ac30"

if __name__ == "__main__":
    raise SystemExit(install_kwant(Release("1.4.4", SHA256, "Cython<3")))
