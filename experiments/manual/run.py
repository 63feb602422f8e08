"""Rewrite the manual's outputs, pictures and reference. Arguments pick pages by name."""

import contextlib
import sys
import tempfile
from pathlib import Path

import matplotlib

from experiments.manual.pages import PAGES, ROOT, run_page
from experiments.manual.reference import reference
from gee_jax._files import atomic_writer, write_text


def refresh(page: Path) -> None:
    text = page.read_text()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block, printed, _ in reversed(run_page(text)):
            text = text[: block.start(3)] + printed + text[block.end(3) :]
        for picture in Path().glob("*.png"):
            if f"figures/{picture.name})" in text:
                with atomic_writer(ROOT / "docs/figures" / picture.name) as file:
                    file.write(picture.read_bytes())
    write_text(page, text)


if __name__ == "__main__":
    matplotlib.use("agg")
    write_text(ROOT / "docs/reference.md", reference())
    for page in PAGES:
        if page.stem in sys.argv[1:] or not sys.argv[1:]:
            print(page.name, flush=True)
            refresh(page)
