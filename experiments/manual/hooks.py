"""Lets MkDocs build pages that are written to be read in the repository."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
_OUTSIDE = re.compile(r"\]\(\.\./([\w/]+\.(py|json|toml|cff))\)")


def on_files(files: Any, config: Any) -> Any:
    """The README is the first page, and each file that is linked outside `docs` gets a page."""
    readme = (ROOT / "README.md").read_text().replace("](docs/", "](")
    readme = readme.replace("](CITATION.cff)", "](../CITATION.cff)")
    texts = [readme, *(page.content_string for page in files.documentation_pages())]
    files.append(File.generated(config, "index.md", content=readme))
    for path, kind in sorted({link for text in texts for link in _OUTSIDE.findall(text)}):
        listing = f"# {path}\n\n```{kind}\n{(ROOT / path).read_text()}```\n"
        files.append(File.generated(config, f"source/{path}.md", content=listing))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point those links to their pages."""
    return _OUTSIDE.sub(r"](source/\1.md)", markdown)
