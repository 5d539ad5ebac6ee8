"""The public interface is a promise: a released call keeps working."""

import re
from pathlib import Path

import pytest

import jaxepi as je
from tests import public_api

TESTS = Path(__file__).parent


@pytest.mark.parametrize("version", ["v1", "v2", "v3"])
def test_every_released_signature_still_stands(version):
    """Arguments may be added at the end of a signature, and given defaults. Nothing else may change."""
    now = {line.partition("(")[0]: line for line in public_api.signatures()}
    for released in (TESTS / "stored" / version / "signatures.txt").read_text(encoding="utf-8").splitlines():
        current = now[released.partition("(")[0]]
        pattern = re.sub(r"(\w)(?=,|\\\))", r"\1(=None)?", re.escape(released)).removesuffix(r"\)")
        assert re.fullmatch(pattern + (r"((, |(?<=\()).*)?\)" if "(" in released else ""), current), released


def test_the_reference_lists_every_public_name_as_it_is():
    top_level = {name.partition(".")[0] for name in public_api.names()}
    assert top_level == set(je.__all__) - {"__version__"}
    assert (TESTS.parent / "docs" / "api.md").read_text(encoding="utf-8") == public_api.reference()
