"""JUnit XML, which CI servers show as a list of tests."""

from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree


def write_junit(path: Path, suite: str, failures: Mapping[str, str | None]) -> None:
    """`failures` has each test's message, or None if it passed."""
    failed = sum(each is not None for each in failures.values())
    totals = {"tests": str(len(failures)), "failures": str(failed), "errors": "0"}
    root = ElementTree.Element("testsuites", totals)
    cases = ElementTree.SubElement(root, "testsuite", totals, name=suite)
    for name, message in failures.items():
        case = ElementTree.SubElement(cases, "testcase", classname=suite, name=name)
        if message is not None:
            ElementTree.SubElement(case, "failure", message=message)
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, "utf-8", xml_declaration=True)
