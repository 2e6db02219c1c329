"""List the built-in models, or show one."""

import argparse
from typing import TYPE_CHECKING, Any

from fem_epi.cli.common import print_json, print_table

if TYPE_CHECKING:
    from fem_epi.model.model import Model

EXAMPLE = "fem-epi models seir"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="a built-in model or a model file")


def execute(arguments: argparse.Namespace) -> None:
    from fem_epi import limits
    from fem_epi.files import read_text
    from fem_epi.model.loading import built_in_names, load_model, model_path

    if arguments.name is None:
        models = [load_model(name) for name in built_in_names()]
        if arguments.json:
            print_json({"models": [model_facts(model) for model in models]})
        else:
            print_table(
                ["name", "compartments", "model"],
                ([m.name, " ".join(m.compartments), m.title] for m in models),
                "",
            )
        return
    model = load_model(arguments.name)
    if arguments.json:
        print_json(model_facts(model))
        return
    # The notes are comments, so that the output can be saved as a model file and edited.
    print_model(model, prefix="# ")
    print(f"# Parameters: {', '.join(model.parameters) or 'none'}\n")
    print(read_text(model_path(arguments.name), limits.CASE_BYTES).rstrip())


def model_facts(model: "Model") -> dict[str, Any]:
    return {
        "name": model.name,
        "title": model.title,
        "source": model.table.get("source"),
        "compartments": model.compartments,
        "infected": model.infected,
        "parameters": model.parameters,
        "equations": dict(zip(model.compartments, map(str, model.reactions), strict=True)),
    }


def model_heading(model: "Model") -> str:
    return "Model" if model.name == "custom" else f"Model {model.name}"


def print_model(model: "Model", prefix: str = "") -> None:
    print(f"{prefix}{model_heading(model)}; infected: {', '.join(model.infected) or 'none'}")
    for name, reaction in zip(model.compartments, model.reactions, strict=True):
        print(f"{prefix}  {name}' = {reaction}")
