"""A MkDocs hook that ends reference.md with the docstring of every public name."""

from importlib import import_module

MODULES = ("bcdse_opt", "bcdse_opt.devices", "bcdse_opt.modelling")


def on_page_markdown(markdown: str, page, **_) -> str:
    if page.file.src_uri != "reference.md":
        return markdown
    for module in map(import_module, MODULES):
        markdown += f"\n## {module.__name__}\n"
        for name in sorted(module.__all__, key=str.lower):
            # The package loads its names on first use, so only importing tells where each lives.
            markdown += entry(getattr(module, name))
    return f"{markdown}\n## result.plot\n{entry(import_module('bcdse_opt.report.plots').Plots)}"


def entry(public) -> str:
    path = f"{public.__module__}.{public.__name__}"
    return f"\n::: {path}\n    options:\n      show_root_full_path: false\n"
