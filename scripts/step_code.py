"""What code and data each Step reaches, read from the source without running it.

The unit is a module's function, class or constant. Comments, docstrings, annotations, formatting and the
place of a definition leave its digest alone.
"""

import ast
import hashlib
import json
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

FOLDERS = ("algorithms", "interfaces", "reports", "resources", "workflows")
_STEP = ("smallvessel.interfaces.base", "Step")
_ON_IMPORT = "(on import)"  # stands for a module's statements that define no name
_WITHOUT_EFFECT = ("annotation", "returns", "type_comment", "type_params", "kind", "ctx")

Definition = tuple[str, str]  # a module, and a name in it


def digest(value: Any) -> str:
    content = value if isinstance(value, bytes) else ascii(value).encode()
    return hashlib.sha256(content).hexdigest()[:16]


def essence(node: Any) -> Any:
    """A syntax tree as plain lists. Unlike `ast.dump`, it is the same on every version of Python."""
    if isinstance(node, list):
        return [essence(item) for item in node if not _is_inert(item)]
    if not isinstance(node, ast.AST):
        return node
    fields = dict(ast.iter_fields(node))
    if isinstance(node, ast.JoinedStr):  # some versions add empty pieces
        fields["values"] = [piece for piece in node.values if getattr(piece, "value", None) != ""]
    if isinstance(node, ast.ClassDef):
        fields["body"] = [statement for statement in node.body if "revision" not in _names_bound(statement)]
    kept = [(name, essence(value)) for name, value in sorted(fields.items()) if name not in _WITHOUT_EFFECT]
    return [type(node).__name__, *(item for item in kept if item[1] is not None and item[1] != [])]


def _is_inert(node: Any) -> bool:
    """A docstring, or an import, which counts through the names that it binds."""
    is_text = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    return is_text or isinstance(node, ast.Import | ast.ImportFrom)


def _names_bound(statement: ast.stmt) -> list[str]:
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        return [statement.name]
    if isinstance(statement, ast.Assign | ast.AnnAssign):
        stores = (node for node in ast.walk(statement) if isinstance(getattr(node, "ctx", None), ast.Store))
        return [node.id for node in stores if isinstance(node, ast.Name)]
    return []


def _dotted(node: ast.AST) -> str | None:
    if isinstance(node, ast.Attribute):
        return (owner := _dotted(node.value)) and f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


@dataclass
class Module:
    path: Path
    statements: dict[str, list[ast.stmt]] = field(default_factory=dict)  # by the name that they define
    imports: dict[str, str] = field(default_factory=dict)  # the dotted path that each name stands for

    @classmethod
    def read(cls, path: Path) -> "Module":
        module, tree = cls(path), ast.parse(path.read_bytes())
        for statement in tree.body:
            for name in [] if _is_inert(statement) else _names_bound(statement) or [_ON_IMPORT]:
                module.statements.setdefault(name, []).append(statement)
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                if node.level:
                    raise ValueError(f"{path}: relative imports are not followed")
                module.imports |= {n.asname or n.name: f"{node.module}.{n.name}" for n in node.names}
            elif isinstance(node, ast.Import):
                for alias in node.names:
                    name = alias.asname or alias.name.partition(".")[0]
                    module.imports[name] = alias.name if alias.asname else name
        return module


@dataclass(frozen=True)
class StepCode:
    revision: int
    parts: dict[tuple[str, str], str]  # a digest by file and name; a data file's name is its path

    @property
    def digest(self) -> str:
        return digest(sorted({(name, value) for (_, name), value in self.parts.items()}))


class Source:
    def __init__(self, root: Path) -> None:
        self.root = root
        self.modules: dict[str, Module] = {}
        self._read: dict[Definition, tuple[dict[tuple[str, str], str], set[Definition]]] = {}
        for path in (path for folder in FOLDERS for path in sorted((root / folder).rglob("*.py"))):
            name = ".".join(["smallvessel", *path.relative_to(root).with_suffix("").parts])
            self.modules[name.removesuffix(".__init__")] = Module.read(path)

    def steps(self) -> dict[str, StepCode]:
        """By class name, which is how users' records know a step."""
        steps = {}
        for step in ((where, name) for where, module in self.modules.items() for name in module.statements):
            if _STEP in (lineage := list(self._lineage(step)))[1:] and not step[1].startswith("_"):
                if step[1] in steps:
                    raise ValueError(f"two steps are named {step[1]}")
                steps[step[1]] = StepCode(self._revision(lineage), self._reached(step))
        return dict(sorted(steps.items()))

    def _statement(self, definition: Definition) -> Any:
        return self.modules[definition[0]].statements[definition[1]][-1]

    def _lineage(self, definition: Definition) -> Iterator[Definition]:
        yield definition
        for base in getattr(self._statement(definition), "bases", ()):
            if isinstance(found := self._resolve(definition[0], _dotted(base) or ""), tuple):
                yield from self._lineage(found)

    def _revision(self, lineage: list[Definition]) -> int:
        lines = (line for definition in lineage for line in self._statement(definition).body)
        return next(ast.literal_eval(line.value) for line in lines if "revision" in _names_bound(line))

    def _resolve(self, where: str, dotted: str) -> Definition | str | None:
        """A definition of ours, or the path of a library's name; None for a local name or a module."""
        name, dot, rest = dotted.partition(".")
        if name in self.modules[where].statements:
            return where, name
        if name not in self.modules[where].imports:
            return None
        path = self.modules[where].imports[name] + dot + rest
        owners = [module for module in self.modules if f"{path}.".startswith(f"{module}.")]
        if not owners:
            return path
        owner = max(owners, key=len)
        return self._resolve(owner, path[len(owner) + 1 :])

    def _reached(self, start: Definition) -> dict[tuple[str, str], str]:
        parts, queue = {}, [start]
        for definition in queue:
            if definition not in self._read:
                self._read[definition] = self._parts_and_uses(*definition)
            own, uses = self._read[definition]
            parts |= own
            queue += uses.difference(queue)
        return parts

    def _parts_and_uses(self, where: str, name: str) -> tuple[dict[tuple[str, str], str], set[Definition]]:
        module = self.modules[where]
        nodes = [node for statement in module.statements[name] for node in ast.walk(statement)]
        mentioned = set(filter(None, map(_dotted, nodes)))
        found = {self._resolve(where, dotted) for dotted in mentioned}
        tree = ascii(essence(module.statements[name]))
        # A library's name counts by its full path, unless it stands only in annotations.
        imported = {module.imports[word] for word in mentioned & set(module.imports) if ascii(word) in tree}
        parts = {(self._relative(module.path), name): digest([tree, sorted(imported & found)])}
        if "__file__" in mentioned:
            words = {node.value for node in nodes if isinstance(node, ast.Constant)}
            parts |= {
                ("", self._relative(path)): _data_digest(path) for path in _data(module.path.parent, words)
            }
        uses = {definition for definition in found if isinstance(definition, tuple)}
        return parts, uses | ({(where, _ON_IMPORT)} if _ON_IMPORT in module.statements else set())

    def _relative(self, path: Path) -> str:
        return path.relative_to(self.root).as_posix()


def _data(folder: Path, words: set[Any]) -> list[Path]:
    """The data beside a module, narrowed to the files and folders that its code names, if it names any."""
    files = [
        path for path in sorted(folder.rglob("[!.]*")) if path.is_file() and "__pycache__" not in path.parts
    ]
    files = [path for path in files if path.suffix not in (".py", ".md")]
    starts = {word.partition("/")[0] for word in words if isinstance(word, str)}
    return [path for path in files if path.relative_to(folder).parts[0] in starts] or files


def _data_digest(path: Path) -> str:
    parse = {".toml": tomllib.loads, ".json": json.loads}.get(path.suffix)
    return digest(parse(path.read_text("utf-8")) if parse else path.read_bytes())
