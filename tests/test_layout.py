"""The rules of the rooms that import contracts cannot check."""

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


def test_only_the_rooms_of_features_ask_for_their_classes():
    features = {"dictionary", "history", "logs", "nonlinear"}
    trees = {path: ast.parse(path.read_text("utf-8")) for path in ROOT.rglob("*.py")}
    classes, asked = set(), set()
    for path, tree in trees.items():
        is_feature = path.relative_to(ROOT).parts[0] in features
        for node in ast.walk(tree):
            if is_feature and isinstance(node, ast.ClassDef):
                classes.add(node.name)
            called = getattr(getattr(node, "func", None), "id", "")
            if not is_feature and called == "isinstance":
                asked |= {getattr(n, "id", "") for n in ast.walk(node.args[1])}
    assert "History" in classes and "BaseLSI" in asked
    assert not classes & asked
