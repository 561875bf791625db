"""Rewrites the reference tables of the docs from the code. A test checks that this changes nothing."""

import inspect
import re
from pathlib import Path

import typer

import canopyslope as cs
from canopyslope.cli.app import app
from canopyslope.engine.patches.columns import BIOMASS_BANDS, TREE_COLUMNS
from canopyslope.engine.patches.layers import LAYERS

DOCS = Path(__file__).parents[1] / "docs"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |\n" for line in lines)


def layers():
    needs = ["DTM", "DSM", "crowns"]
    rows = [
        [f"{'● ' * layer.default}`{name}`", layer.units, layer.dtype, needs[layer.needs], layer.long_name]
        for name, layer in LAYERS.items()
    ]
    return table(["Layer", "Units", "Type", "Needs", "Meaning"], rows)


def columns():
    rows = [
        [f"`{name}`", column.units, column.dtype, column.meaning] for name, column in TREE_COLUMNS.items()
    ]
    return table(["Column", "Units", "Type", "Meaning"], rows)


def bands():
    return table(
        ["Band", "Units", "Meaning"], [[f"`{name}`", *band[:2]] for name, band in BIOMASS_BANDS.items()]
    )


def commands():
    def row(option):
        if option.param_type_name == "argument":
            return [f"`{option.metavar}`", option.help]
        spelling = f"{', '.join(option.opts)} {option.metavar or ''}".strip()
        default = f" [default: {option.default}]" if isinstance(option.default, str) else ""
        return [
            f"`{spelling}`",
            " ".join(option.help.split()) + (" [required]" if option.required else default),
        ]

    return "\n".join(
        f"## canopyslope {name}\n\n{command.help}\n\n{table(['Option', 'Meaning'], map(row, command.params))}"
        for name, command in typer.main.get_command(app).commands.items()
    )


def python():
    def rows(name, value):
        text = inspect.getdoc(value) if callable(value) or not isinstance(value, (str, dict)) else ""
        summary = " ".join(text.split("\n\n")[0].split())
        if inspect.isfunction(value) or inspect.ismethod(value):
            parameters = [p for p in inspect.signature(value).parameters.values() if p.name != "self"]
            bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
            name += str(bare).replace("'", '"')
        yield [f"`{name}`", summary]
        members = (
            getattr(value, "__all__", vars(value))
            if inspect.isclass(value) or inspect.ismodule(value)
            else []
        )
        if not (inspect.isclass(value) and issubclass(value, tuple)):
            for member in members:
                if not member.startswith("_") and member not in getattr(value, "__dataclass_fields__", ()):
                    yield from rows(f"{name}.{member}", getattr(value, member))

    return table(["Name", "Meaning"], [row for name in cs.__all__ for row in rows(name, getattr(cs, name))])


def filled(text):
    """The text, with what stands between each `<!-- name -->` and `<!-- end -->` made anew."""
    makers = {maker.__name__: maker for maker in (layers, columns, bands, commands, python)}
    block = re.compile(r"<!-- (\w+) -->\n.*?<!-- end -->", re.DOTALL)
    return block.sub(lambda found: f"<!-- {found[1]} -->\n{makers[found[1]]()}<!-- end -->", text)


if __name__ == "__main__":
    for page in DOCS.glob("*.md"):
        if (text := filled(page.read_text("utf-8"))) != page.read_text("utf-8"):
            page.write_text(text, "utf-8")
