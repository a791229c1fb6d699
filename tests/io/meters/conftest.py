import pytest

import bcdse_opt as bo


@pytest.fixture
def read(tmp_path):
    """Reads texts as meter files; `tags` is a text too."""

    def read_texts(*texts, tags=None, **options):
        paths = [tmp_path / f"{name}.csv" for name in ("first", "second", "third")[: len(texts)]]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text, encoding="utf-8")
        if tags:
            options["tags"] = tmp_path / "tags.csv"
            options["tags"].write_text(tags)
        return bo.read_measurements(paths, **options)

    return read_texts
