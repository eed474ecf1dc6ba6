import c_fmus
import pytest
from system_files import put_fmus


@pytest.fixture(autouse=True)
def folder_with_fmus(tmp_path, monkeypatch):
    if c_fmus.needs_a_compiler.args[0]:
        pytest.skip("These FMUs need a C compiler.")
    (folder := tmp_path / "system").mkdir()
    monkeypatch.chdir(folder)
    put_fmus()
