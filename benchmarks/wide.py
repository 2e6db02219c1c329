"""SEIR on the coarse Lombardy for any number of age groups, with every compartment and contact typed out."""

from pathlib import Path

import numpy as np

from fem_epi.files import shipped_folder


def write_case(folder: Path, groups: int) -> Path:
    """Writes a case of 4·`groups` compartments, whose R0 is about 2.6 however many they are."""
    drawn, ages = np.random.default_rng(0).uniform(0.2, 1, (groups, groups)), range(groups)
    contacts = (drawn + drawn.T) / 2 + 3 * np.eye(groups)
    contacts *= 13 / contacts.sum(axis=1).mean()
    names = [f"{kind}{g}" for kind in "SEIR" for g in ages]
    met = ["+".join(f"{count:.4f}*p{h}" for h, count in enumerate(row)) for row in contacts]
    flows = [f"S{g} -> E{g}: beta*S{g}*({met[g]})" for g in ages]
    flows += [flow for g in ages for flow in (f"E{g} -> I{g}: E{g}/3", f"I{g} -> R{g}: I{g}/5")]
    lines = [
        f"[model]\ncompartments = {names}\ninfected = {names[groups:-groups]}\nflows = {flows}",
        "[define]",
        *(f'p{g} = "I{g}/(S{g}+E{g}+I{g}+R{g})"' for g in ages),
        f'[domain]\nmesh = "{(shipped_folder() / "meshes/lombardy-coarse.vtu").as_posix()}"',
        "[parameters]\nbeta = 0.04\n[diffusion]",
        *(f'{name} = {{ rate = 3, relative_to = "population" }}' for name in names),
        "[initial]",
        *(f'S{g} = "population/{groups}"' for g in ages),
        'I0 = { total = 20, region = "Lodi" }\n[time]\nend = 180\nevery = 10\n',
    ]
    folder.mkdir()
    (folder / "case.toml").write_text("\n".join(lines))
    return folder
