import os

import pytest

from probjax import InputError
from probjax.formats.text import read_text
from probjax.formats.toml import read_toml
from probjax.formats.writing import write_text
from probjax.formats.xml import read_xml

TEXT = "name,load\nKöln,1.5\n"


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "file"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_unicode_needs_no_option(saved, encoding, line_end):
    assert read_text(saved(TEXT.replace("\n", line_end).encode(encoding))) == TEXT


@pytest.mark.parametrize("content", [TEXT + "\x1a", TEXT + "\x00" * 500, f"```csv\n{TEXT}```\n"])
def test_wrapping_is_dropped(saved, content):
    assert read_text(saved(content)).lstrip() == TEXT


def test_a_code_page_is_never_guessed_in_silence(saved):
    with pytest.warns(UnicodeWarning, match="line 2 has 'Köln'"):
        assert read_text(saved(TEXT.encode("cp1252"))) == TEXT
    assert read_text(saved("Москва".encode("cp1251")), "cp1251") == "Москва"
    assert read_text(saved("Москва".encode("utf-16")), "cp1251") == "Москва"


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (b" \n", {}, "is empty"),
        (b"PK\x03\x04....", {}, "workbook"),
        (b"some text\x00and more", {}, "NUL"),
        (TEXT.encode("utf-16")[:-1], {}, "cut off"),
        ("äö".encode()[:-1], {}, "cut off"),
        (b"abc", {"encoding": "rot13"}, "Unknown encoding"),
        (b"abc", {"max_bytes": 2}, "limit"),
    ],
)
def test_bad_text(saved, content, options, message):
    with pytest.raises(InputError, match=message):
        read_text(saved(content), **options)


def test_what_is_no_file(tmp_path):
    with pytest.raises(InputError, match="no file"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="folder"):
        read_text(tmp_path)


@pytest.mark.parametrize(
    ("declared", "actual"), [("windows-1251", "cp1251"), ("UTF-8", "utf-16"), ("UTF-16", "utf-8")]
)
def test_xml_loses_namespaces_and_padding(saved, declared, actual):
    text = (
        f'\n<?xml version="1.0" encoding="{declared}"?><a xmlns="u" xmlns:f="v"><f:b id=" Ж "/></a>'
    )
    assert read_xml(saved(text.encode(actual))).find("b").attrib == {"id": "Ж"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<!DOCTYPE a [<!ENTITY e "x">]><a>&e;</a>', "entities"),
        ('<!DOCTYPE a [<!ENTITY e SYSTEM "other.txt">]><a>&e;</a>', "entities"),
        ("<a>" * 65 + "</a>" * 65, "64 deep"),
        ("<a>\n<b value=", "cut off: it ends in line 2"),
        ("\n<a>\n</b>", "line 3.*mismatched tag"),
    ],
)
def test_bad_xml(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_xml(saved(text))


def test_toml_forgives_odd_spaces_outside_text(saved):
    assert read_toml(saved('a =\u00a0"b\u00a0c"')) == {"a": "b\u00a0c"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\nlevel = 0,9", "line 2.*decimals with a point"),
        ("level = 90 %", "fraction"),
        ("exit_min = 30 bar", "with its unit in quotes"),
        (r'network = "data\grid.net"', "paths with /"),
        ("model = gaussian", "quotes round text"),
        ("model = “gaussian”", "straight quotes"),
        ("a = 1\na = 2\n", "once"),
        ("variables = [{ name = 'a' },", "cut off"),
        ("<network/>", "probjax init"),
        ("a = " + "[" * 5000, "32 deep"),
        ("a" + ".a" * 5000 + " = 1", "32 deep"),
        ("a = " + "1" * 5000, "too long"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_toml(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_toml(saved(text))


def test_a_failed_write_keeps_the_old_file(saved, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    path = saved("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InputError, match="No space"):
        write_text(path, "new")
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


def test_a_write_keeps_links_and_rights(saved):
    path = saved("old")
    path.chmod(0o600)
    path.with_name("link").symlink_to(path)
    write_text(path.with_name("link"), "new")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o600)
