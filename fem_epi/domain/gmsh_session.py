"""Starting Gmsh as a quiet library: no settings files, no terminal output, and Ctrl-C left to Python."""

import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fem_epi.errors import InputError

# The system libraries that Gmsh's wheel links to: (Debian and Ubuntu package, Fedora package).
_PACKAGES = {
    "libGLU": ("libglu1-mesa", "mesa-libGLU"),
    "libGL": ("libgl1", "mesa-libGL"),
    "libOpenGL": ("libopengl0", "libglvnd-opengl"),
    "libX11": ("libx11-6", "libX11"),
    "libXcursor": ("libxcursor1", "libXcursor"),
    "libXext": ("libxext6", "libXext"),
    "libXfixes": ("libxfixes3", "libXfixes"),
    "libXft": ("libxft2", "libXft"),
    "libXinerama": ("libxinerama1", "libXinerama"),
    "libXrender": ("libxrender1", "libXrender"),
    "libfontconfig": ("libfontconfig1", "fontconfig"),
    "libgomp": ("libgomp1", "libgomp"),
}


@contextmanager
def gmsh_session() -> Iterator[Any]:
    """The `gmsh` module with an empty model. A session that the caller's own script has open survives."""
    gmsh = _import_gmsh()
    if gmsh.isInitialized():
        with _borrowed(gmsh):
            yield gmsh
        return
    gmsh.initialize([], readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        yield gmsh
    finally:
        gmsh.finalize()


@contextmanager
def _borrowed(gmsh: Any) -> Iterator[None]:
    model, terminal = gmsh.model.getCurrent(), gmsh.option.getNumber("General.Terminal")
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.add(f"fem_epi-{uuid.uuid4().hex}")
    try:
        yield
    finally:
        gmsh.model.remove()
        gmsh.model.setCurrent(model)
        gmsh.option.setNumber("General.Terminal", terminal)


def _import_gmsh() -> Any:
    try:
        import gmsh
    except ImportError as error:
        raise InputError(
            f"Gmsh cannot be imported ({error}). Install it: pip install gmsh. Linux on ARM has no wheel: "
            "install Debian's python3-gmsh or conda-forge's python-gmsh, or make the mesh on another "
            "machine and copy the .vtu."
        ) from error
    except OSError as error:
        missing = re.search(r"(lib\w+)\.so", str(error))
        debian, fedora = _PACKAGES.get(missing[1] if missing else "", _PACKAGES["libGLU"])
        others = " ".join(name for name, _ in _PACKAGES.values() if name != debian)
        raise InputError(
            f"Gmsh cannot load a system library ({error}). Install it with `sudo apt install {debian}` on "
            f"Debian or Ubuntu, or `sudo dnf install {fedora}` on Fedora. A bare system also needs: {others}."
        ) from error
    return gmsh
