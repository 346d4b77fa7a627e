"""Phonetic decision trees (`ContextDependency`)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.transitions import MAX_PHONE
from kaldi_kev.kaldi.writer import Writer

MAX_DEPTH = 400
PDF_CLASS = -1  # The key that asks about the state; keys from 0 are positions in the context.


@dataclass(frozen=True)
class Split:
    """A node that asks whether a phone, or the pdf class, is among some values."""

    key: int
    values: frozenset[int]
    yes: Node
    no: Node


@dataclass(frozen=True)
class Table:
    """A node with a child for each value of a phone, or of the pdf class."""

    key: int
    children: tuple[Node, ...]


Node: TypeAlias = Split | Table | int | None  # An integer is a pdf.


@dataclass(frozen=True)
class Tree:
    """Kaldi's phonetic decision tree, which gives the pdf of an HMM state in its context."""

    width: int
    centre: int
    root: Node

    def pdf_in(self, phones: Sequence[int], pdf_class: int) -> int | None:
        """Look up the pdf of a state, given the window of `width` phones around it."""
        event = dict(enumerate([pdf_class, *phones], PDF_CLASS))
        node = self.root
        while isinstance(node, Split | Table):
            value = event.get(node.key, -1)
            if isinstance(node, Split):
                node = node.yes if value in node.values else node.no
            else:
                node = node.children[value] if 0 <= value < len(node.children) else None
        return node

    def pdfs(self) -> set[int]:
        found, pending = set(), [self.root]
        while pending:
            node = pending.pop()
            if isinstance(node, int):
                found.add(node)
            elif node is not None:
                pending += [node.yes, node.no] if isinstance(node, Split) else node.children
        return found


def read_tree(reader: Reader) -> Tree:
    width, centre = reader.after("ContextDependency").integer(), reader.integer()
    root = _read_node(reader.after("ToPdf"), 0)
    reader.expect("EndContextDependency")
    return Tree(width, centre, root)


def _read_node(reader: Reader, depth: int) -> Node:
    if depth > MAX_DEPTH:
        reader.fail(f"the tree is nested deeper than {MAX_DEPTH} levels", "build a shallower tree")
    kind = reader.expect("CE", "SE", "TE", "NULL")
    if kind == "NULL":
        return None
    key = reader.integer()
    if kind == "CE":
        return key
    if kind == "SE":
        values = frozenset(reader.integers().tolist())
        split = Split(key, values, _read_node(reader.after("{"), depth + 1), _read_node(reader, depth + 1))
        reader.expect("}")
        return split
    size = reader.count(MAX_PHONE, "children")
    reader.expect("(")
    children = []
    for _ in range(size):  # A comprehension would double the depth of the stack.
        children.append(_read_node(reader, depth + 1))
    reader.expect(")")
    return Table(key, tuple(children))


def write_tree(writer: Writer, tree: Tree) -> None:
    writer.put("ContextDependency", tree.width, tree.centre, "ToPdf")
    _write_node(writer, tree.root)
    writer.put("EndContextDependency")


def _write_node(writer: Writer, node: Node) -> None:
    if node is None:
        writer.put("NULL")
    elif isinstance(node, int):
        writer.put("CE", node)
    elif isinstance(node, Split):
        writer.put("SE", node.key)
        writer.integers(sorted(node.values))
        writer.put("{")
        _write_node(writer, node.yes)
        _write_node(writer, node.no)
        writer.line("}")
    else:
        writer.put("TE", node.key)
        writer.unsigned(len(node.children))
        writer.put("(")
        for child in node.children:
            _write_node(writer, child)
        writer.line(")")
