"""Make the manual's site with Zensical: `python docs/make_site.py serve`, or `build --strict`, which writes site/.

To the pages in docs/, it adds the README as the home page, the full API reference, and the code that they link to.
"""

import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
GATHERED = ROOT / "build" / "manual"  # the docs_dir of zensical.toml
LINK = re.compile(r"(?<=\]\()(?!http|#)[^)#\s]+|(?<=<img src=\")[^\"]+")


def gather():
    shutil.rmtree(GATHERED, ignore_errors=True)
    shutil.copytree(DOCS, GATHERED, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    (GATHERED / "source").mkdir()
    pages = {page.name: page for page in DOCS.glob("*.md")} | {"index.md": ROOT / "README.md"}
    for name, page in pages.items():
        text = reference() if name == "api.md" else page.read_text(encoding="utf-8")
        text = LINK.sub(lambda link, folder=page.parent: address((folder / link[0]).resolve()), text)
        (GATHERED / name).write_text(text, encoding="utf-8")


def address(path):
    """Where a file is on the site. One from outside docs/ is added to it."""
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    if path == ROOT / "README.md":
        return "index.md"
    if path.suffix == ".py" or path.is_dir():
        name = f"source/{path.stem}.md"
        (GATHERED / name).write_text(code_page(path), encoding="utf-8")
    else:
        name = f"source/{path.name}"
        shutil.copyfile(path, GATHERED / name)
    return name


def code_page(path):
    """A model's page: its docstring, its figure if it has one, and its code."""
    name, parts = path.stem.removesuffix("_model"), []
    for file in sorted(path.glob("*.py")) if path.is_dir() else [path]:
        text = file.read_text(encoding="utf-8")
        tree = ast.parse(text)
        code = "\n".join(text.splitlines()[tree.body[0].end_lineno :]).strip()
        parts += [f"## `{file.name}`"] * path.is_dir() + [ast.get_docstring(tree)]
        if (DOCS / "gallery" / f"{name}.png").exists():
            parts.append(f"![The scenarios of {name}](../gallery/{name}.png)")
        parts.append(f'```python title="{os.path.relpath(file, ROOT)}"\n{code}\n```')
    return "\n\n".join([f"# {name}", *parts])


def reference():
    """docs/api.md is an index of signatures, and the site has each whole docstring."""
    sys.path.insert(0, str(ROOT))
    from tests.public_api import RETURNED, SECTIONS

    parts = ["# API reference", "Every public name, from `import jaxepi as je`."]
    for title, names in SECTIONS.items():
        parts.append(f"## {title}")
        for name in names.split():
            options = f"heading: {name}, toc_label: {name}, merge_init_into_class: {name not in RETURNED}"
            parts.append(f"::: jaxepi.{name}\n    options: {{{options}}}")
    return "\n\n".join(parts)


if __name__ == "__main__":
    gather()
    sys.exit(subprocess.run([sys.executable, "-m", "zensical", *sys.argv[1:]], cwd=ROOT).returncode)
