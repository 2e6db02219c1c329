import builtins
import signal

import pytest

from fem_epi import InputError
from fem_epi.domain.gmsh_session import gmsh_session


@pytest.mark.parametrize(
    ("library", "package"), [("libGLU.so.1", "libglu1-mesa"), ("libXft.so.2", "libxft2")]
)
def test_a_missing_library_names_its_package(monkeypatch, library, package):
    real_import = builtins.__import__

    def failing(name, *arguments, **options):
        if name == "gmsh":
            raise OSError(f"{library}: cannot open shared object file: No such file or directory")
        return real_import(name, *arguments, **options)

    monkeypatch.setattr(builtins, "__import__", failing)
    with pytest.raises(InputError, match=f"apt install {package}"), gmsh_session():
        pass


def test_an_open_session_and_ctrl_c_are_left_alone():
    handler = signal.getsignal(signal.SIGINT)
    try:
        with gmsh_session() as gmsh:
            gmsh.model.add("theirs")
            gmsh.model.addDiscreteEntity(2)
            with gmsh_session():
                assert gmsh.model.getEntities() == []
            assert gmsh.model.getEntities() == [(2, 1)]
            assert signal.getsignal(signal.SIGINT) is handler
    except InputError as error:
        pytest.skip(str(error))
    assert not gmsh.isInitialized()
