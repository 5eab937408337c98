"""A fixture for the tests of tables."""

import pytest


@pytest.fixture
def read_table(tmp_path):
    def read_table(content, name="table", **options):
        from support.reading import read  # not at the top, where an absent pandas could not skip

        content = content if isinstance(content, str | bytes) else content.to_csv(index=False)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read(tmp_path / name, **options)

    return read_table
