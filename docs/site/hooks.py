"""MkDocs hooks: API pages from the public names, and copies of the files that pages link to."""

import enum
import inspect
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import jaxtraj

DOCS = Path(__file__).resolve().parents[1]
MANUAL = [page for page in DOCS.rglob("*.md") if page.name != "architecture.md"]
NAMED = {name for page in MANUAL for name in re.findall(r"[`.]([a-z]\w*)[`(]", page.read_text())}
LINK = re.compile(r"\]\((\.\./[^)#]+)\)")


def directive(value: Any) -> str:
    """A class shows only the members that the manual names, since the others are private."""
    text = f"::: {value.__module__}.{value.__name__}"
    if not inspect.isclass(value) or issubclass(value, enum.Enum):
        return text
    members = sorted(NAMED & {*dir(value), *inspect.get_annotations(value)})
    arguments = inspect.signature(value.__init__).parameters
    built_by_users = not any(name.startswith("_") for name in arguments)
    options = {"members": members, "merge_init_into_class": built_by_users}
    return f"{text}\n    options: {json.dumps(options)}"


def api_pages(name: str, module: ModuleType) -> Iterator[tuple[str, str]]:
    """The public name and the text of a page for this module, and for each that it exports."""
    members = {member: getattr(module, member) for member in sorted(module.__all__)}
    entries = [directive(value) for value in members.values() if callable(value)]
    summary = (module.__doc__ or "").partition("\n")[0]
    yield name, "\n\n".join([f"# {name}", summary, *entries])
    for member, value in members.items():
        if inspect.ismodule(value):
            yield from api_pages(f"{name}.{member}", value)


API = dict(api_pages("jaxtraj", jaxtraj))


def copy_of(page: File, link: str) -> tuple[Path, str] | None:
    """A linked file outside the docs, and its place on the site. As text, a browser shows it."""
    source = (DOCS / page.src_uri).parent.joinpath(link).resolve()
    if source.is_relative_to(DOCS) or not source.is_file():
        return None
    return source, f"files/{source.relative_to(DOCS.parent).as_posix()}.txt"


def on_config(config: MkDocsConfig) -> None:
    reference = next(part["Reference"] for part in config.nav or () if "Reference" in part)
    reference.append({"API": [f"reference/api/{name}.md" for name in API]})


def on_files(files: Files, config: MkDocsConfig) -> None:
    copies = {
        copy_of(page, link)
        for page in files.documentation_pages()
        for link in LINK.findall(page.content_string)
    }
    for source, place in filter(None, copies):
        files.append(File.generated(config, place, abs_src_path=str(source)))
    for name, text in API.items():
        files.append(File.generated(config, f"reference/api/{name}.md", content=text))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    def relinked(link: re.Match[str]) -> str:
        copy = copy_of(page.file, link[1])
        folder = Path(page.file.src_uri).parent
        return f"]({os.path.relpath(copy[1], folder)})" if copy else link[0]

    return LINK.sub(relinked, markdown)
