import pytest

from jsntd import read


@pytest.fixture
def load(tmp_path):
    """Writes text or bytes to a file, and reads that."""

    def load(contents, **options):
        path = tmp_path / "data.txt"
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return read(path, **options)

    return load
