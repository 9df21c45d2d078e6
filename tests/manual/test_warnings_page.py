"""docs/warnings.md has a row for every warning, and quotes each as the source words it."""

import ast
import re

from launch import ROOT

from parqlb import findings

SOURCES = [path.read_text("utf-8") for path in (ROOT / "parqlb").rglob("*.py")]
PAGE = (ROOT / "docs" / "warnings.md").read_text("utf-8")
FIRST_COLUMN = " ".join(re.findall(r"^\| (.*?) \|", PAGE, re.MULTILINE))


def test_the_table_has_the_code_of_every_finding_and_no_other():
    codes = {code for name, code in vars(findings).items() if re.fullmatch(r"[A-Z][A-Z_]+", name)}
    for text in SOURCES:
        codes.update(re.findall(r'\bFinding\(\s*"(\w+)"', text))
        for constant in re.findall(r"\bFinding\(\s*([A-Z_]+),", text):
            codes.update(re.findall(rf'^{constant} = "(\w+)"', text, re.MULTILINE))
    assert set(re.findall(r"`(\w+)`", FIRST_COLUMN)) == codes


def test_the_words_that_the_table_quotes_are_those_of_a_message():
    # findings.py is left out, because it holds the wording of older releases.
    trees = (ast.parse(text) for text in SOURCES if "class Finding:" not in text)
    nodes = (node for tree in trees for node in ast.walk(tree))
    messages = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    quotes = re.findall(r'"(.*?)"', FIRST_COLUMN)
    parts = [part.strip() for quote in quotes for part in quote.split("…")]
    assert parts
    assert [part for part in parts if part not in messages] == []
