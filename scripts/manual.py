"""MkDocs hooks that bring in what the pages link to outside `docs/`.

The pages' links suit the repository. In the manual the README is the first page, the examples
share a page, and any other file is copied.
"""

import os
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
DOCS, EXAMPLES = ROOT / "docs", ROOT / "examples"
PAGES = {"index.md": "README.md"} | {name: name for name in ("CHANGELOG.md", "CONTRIBUTING.md")}
LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+(?=[)#])")


def on_files(files, config):
    pages = {name: ROOT / source for name, source in PAGES.items()}
    for name, path in pages.items():
        files.append(File.generated(config, name, content=path.read_text("utf-8")))
    files.append(File.generated(config, "examples.md", content=examples_page()))
    for page in [*pages.values(), *DOCS.glob("*.md")]:
        for link in LINK.findall(page.read_text("utf-8")):
            target = (page.parent / link).resolve()
            if (name := place(target)).startswith("files/") and name not in files.src_uris:
                files.append(File.generated(config, name, abs_src_path=str(target)))
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == "examples.md":
        return markdown
    folder = ROOT if page.file.src_uri in PAGES else DOCS
    return LINK.sub(lambda link: place((folder / link[0]).resolve()), markdown)


def place(path):
    """Where a file of the repository is in the manual. A missing one is left for MkDocs to name."""
    if path.is_relative_to(DOCS) or not path.exists():
        return Path(os.path.relpath(path, DOCS)).as_posix()
    if path.is_relative_to(EXAMPLES):
        return "#".join(["examples.md", *path.relative_to(EXAMPLES).parts[:1]])
    name = path.relative_to(ROOT).as_posix()
    return {source: page for page, source in PAGES.items()}.get(name, f"files/{name}")


def examples_page():
    parts = ["# Examples", "Save an example's files in one folder. Its study says how to run it."]
    for study in sorted(EXAMPLES.glob("*/study.toml")):
        parts.append(f"## {study.parent.name}")
        for path in [
            study,
            *sorted(study.parent.glob("*.py")),
            *sorted(study.parent.glob("*.csv")),
        ]:
            parts += [f"`{path.name}`", f"```text\n{path.read_text('utf-8')}```"]
    return "\n\n".join(parts)
