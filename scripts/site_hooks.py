"""Hooks for MkDocs, with which the same Markdown reads well in the repository and on the site."""

import html
import os
import re
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
# Files at the top of the repository that are also pages.
TOP_PAGES = {"index.md": "README.md", "contributing.md": "CONTRIBUTING.md", "licence.md": "LICENSE"}
_LINK = re.compile(r"(\[[^\]]*\])\(([^)#:\s]+)(#[^)]*)?\)")
_MATH = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the top pages, and give each page that the navigation lacks a place in it."""
    for name, source in TOP_PAGES.items():
        text = (ROOT / source).read_text(encoding="utf-8")
        text = text if source.endswith(".md") else f"# Licence\n\n{text}"
        files.append(File.generated(config, name, content=text))
    pages = (file.src_uri for file in files.documentation_pages())
    if unlisted := [page for page in pages if repr(page) not in repr(config.nav)]:
        config.nav.append({"More": unlisted})
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Point links from and to the top pages at their places on the site."""
    name = page.file.src_uri
    folder = ROOT if name in TOP_PAGES else (DOCS / name).parent
    homes = {ROOT / source: DOCS / top for top, source in TOP_PAGES.items()}

    def relinked(link: re.Match[str]) -> str:
        if not (target := (folder / link[2]).resolve()).exists():
            return link[0]
        target = homes.get(target, target)
        if not target.is_relative_to(DOCS):
            return link[1][1:-1]  # Source files are not on the site.
        path = Path(os.path.relpath(target, (DOCS / name).parent)).as_posix()
        return f"{link[1]}({path}{link[3] or ''})"

    return _LINK.sub(relinked, markdown)


def on_page_content(content: str, page: Page, **_: object) -> str:
    """Typeset the equations as MathML, which a browser shows with no script and no other host."""

    def typeset(math: re.Match[str]) -> str:
        display = "block" if math[1] == "div" else "inline"
        mathml = convert(html.unescape(math[2]), display=display)
        if unknown := re.search(r">(\\[A-Za-z]+)<", mathml):
            raise PluginError(f"{page.file.src_uri}: cannot typeset {unknown[1]}")
        return mathml

    return _MATH.sub(typeset, content)


class Examples(griffe.Extension):
    """mkdocstrings sets a docstring's examples as code only under the plural heading."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
