import pytest

from jaxcausal.files.read import read


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        path = tmp_path / "trial.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, **options)

    return load
