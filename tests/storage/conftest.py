import uuid

import pytest

from cubes.files.storage import locate


@pytest.fixture(params=["disk", "memory", "local", pytest.param("s3", marks=pytest.mark.slow)])
def root(request, tmp_path):
    """An empty folder in each kind of store. To us `local://` is remote, and has real folders."""
    if request.param == "s3":
        return locate(request.getfixturevalue("bucket")) / "folder"
    memory = f"memory://{uuid.uuid4().hex}"
    return locate(
        {"disk": tmp_path, "memory": memory, "local": f"local://{tmp_path}"}[request.param]
    )
