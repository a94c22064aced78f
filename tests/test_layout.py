"""No folder reads a private attribute that another one defines."""

import ast
from collections import defaultdict
from pathlib import Path

import pykoopman_stable

ROOT = Path(pykoopman_stable.__file__).parent
# pykoopman calls these on every regressor, so they are its interface.
HOSTS = {"_compute_phi", "_compute_psi"}


def test_private_attributes_stay_in_their_folder():
    defined, used = defaultdict(set), set()
    for path in ROOT.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ClassDef):
                for member in node.body:
                    target = getattr(member, "target", member)
                    name = getattr(target, "name", getattr(target, "id", ""))
                    defined[name].add(path.parent)
            elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                defined[node.attr].add(path.parent)
            elif isinstance(node, ast.Attribute) and node.attr.startswith("_"):
                used.add((node.attr, path.parent))
    foreign = {
        (name, folder.name)
        for name, folder in used
        if defined[name] and folder not in defined[name]
        if name not in HOSTS and not name.endswith("_")
    }
    assert used and not foreign
