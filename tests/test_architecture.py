"""The shape of the package, as docs/architecture.md describes it."""

import ast
import collections
import dataclasses
import graphlib
import inspect
import re
from pathlib import Path

import jaxcausal as jc
from tests.public import exported

PACKAGE = Path(jc.__file__).parent
SOURCES = {path: path.read_text() for path in PACKAGE.rglob("*.py")}
LAYERS = [
    *("shared_state", "collector", "wording", "sensitivity_parameters", "errors", "limits"),
    *("docstrings", "keywords", "engine", "models", "files", "columns", "formulas", "data"),
    *("regimes", "analysis", "checks", "processes", "outcomes", "results", "estimators"),
    *("simulate", "reports", "plans"),
]


def imports(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    for path, source in SOURCES.items():
        layer, names = path.relative_to(PACKAGE).parts[0].removesuffix(".py"), list(imports(source))
        if layer in LAYERS:
            used = {name.split(".")[1] for name in names if name.startswith("jaxcausal.")}
            assert not used & set(LAYERS[LAYERS.index(layer) + 1 :]), path
        else:
            assert path.parent == PACKAGE, f"{layer} is not among the layers"
        if layer in ("engine", "models"):
            assert "pandas" not in names, path


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions count, and so do those for annotations alone."""
    modules = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): source
        for path, source in SOURCES.items()
    }
    graph = {
        module: {x for name in imports(source) for x in (name, name.rpartition(".")[0])}
        for module, source in modules.items()
    }
    assert any(used & modules.keys() for used in graph.values())
    graphlib.TopologicalSorter(graph).prepare()


def test_every_method_that_derives_a_fit_can_be_repeated_in_a_subgroup():
    def with_subclasses(kind):
        return [kind, *(x for own in kind.__subclasses__() for x in with_subclasses(own))]

    for name in jc.__all__:  # which imports every kind of fit
        getattr(jc, name)
    deriving = [
        method
        for kind in with_subclasses(jc.Fit)
        for name, method in inspect.getmembers_static(kind, inspect.isfunction)
        if re.fullmatch(r"\w*Fit\w*|Self|Read", str(method.__annotations__.get("return")))
        and not name.startswith("_")
    ]
    assert deriving
    assert [x.__qualname__ for x in deriving if not hasattr(x, "__wrapped__")] == []


def test_no_class_name_is_used_twice():
    trees = map(ast.parse, SOURCES.values())
    names = (x.name for tree in trees for x in ast.walk(tree) if isinstance(x, ast.ClassDef))
    assert not [name for name, count in collections.Counter(names).items() if count > 1]


def test_estimators_do_not_mention_hosts():
    own = {path: text for path, text in SOURCES.items() if "estimators" in path.parts}
    assert not [path for path, text in own.items() if re.search(r"\b[Hh]osts?\b", text)]


def test_a_public_class_is_in_a_file_or_folder_of_its_name():
    for name, value in exported().items():
        if inspect.isclass(value) and not issubclass(value, Exception):
            places = value.__module__.replace("_", "").split(".")
            assert name.rpartition(".")[2].lower() in places, value


def test_no_public_keyword_is_untyped():
    untyped = []
    for name, value in exported().items():
        functions = [value]
        if inspect.isclass(value):
            members = (getattr(value, x, None) for x in dir(value) if not x.startswith("_"))
            functions = [value.__init__, *filter(inspect.isroutine, members)]
        notes = [x for f in functions for x in getattr(f, "__annotations__", {}).items()]
        if dataclasses.is_dataclass(value):
            notes += [(field.name, field.type) for field in dataclasses.fields(value)]
        untyped += [(name, key) for key, note in notes if key != "return" and note == "Any"]
    assert not untyped
