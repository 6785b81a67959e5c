"""Rearranges an OpenDocument file for anydoc, which knows no flat ones, and would put a comment inside its sentence."""

import io
import re
import zipfile
from typing import Any

from hf_watermark.readers.inputs.rows import library
from hf_watermark.readers.inputs.unpacking import MIB, check_zip, open_zip

FLAT_START = rb"(\xef\xbb\xbf)?<\?xml[^>]*>\s*<office:document\s"
_MEDIA_TYPE = b"application/vnd.oasis.opendocument."
_ASIDES = re.compile(r"annotation|(header|footer)(-left|-first)?")


def prepared(content: bytes) -> bytes:
    """Return a package whose comments, headers and footers follow its text. Other files are returned as they are."""
    if re.match(FLAT_START, content):
        root = _parsed(content)
        kind = next(value for name, value in root.attrib.items() if name.endswith("}mimetype"))
        root.tag += "-content"
        parts, roots = {"mimetype": kind.encode()}, [root]
    elif content.startswith(b"PK"):
        check_zip(file := io.BytesIO(content), free=256 * MIB, ratio=2)
        package = open_zip(file)
        if "mimetype" not in package.namelist() or not package.read("mimetype").startswith(_MEDIA_TYPE):
            return content
        parts = {name: package.read(name) for name in package.namelist()}
        if "encrypted-package" in parts or b"encryption-data" in parts.get("META-INF/manifest.xml", b""):
            raise ValueError("it is encrypted with a password. Save it again without one.")
        roots = [_parsed(parts[name]) for name in ("content.xml", "styles.xml") if name in parts]
    else:
        return content
    _move_asides(roots)
    parts["content.xml"] = library("lxml.etree", "documents", "office files").tostring(roots[0])
    with zipfile.ZipFile(result := io.BytesIO(), "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part)
    return result.getvalue()


def _parsed(content: bytes) -> Any:
    etree = library("lxml.etree", "documents", "office files")
    parser = etree.XMLParser(resolve_entities=False, no_network=True, remove_comments=True, huge_tree=True)
    return etree.fromstring(content, parser)


def _move_asides(roots: list[Any]) -> None:
    """Slides keep their text in boxes, so there the last box takes them."""
    text = roots[0].find("{*}body/{*}text")
    end = next(reversed(roots[0].findall("{*}body//{*}text-box")), None) if text is None else text
    for element in [one for root in roots for one in root.iter()]:
        if end is not None and _ASIDES.fullmatch(str(element.tag).rpartition("}")[2]):
            end.extend(element.findall("{*}p") + element.findall("{*}list") + element.findall("{*}table"))
            element.clear(keep_tail=True)
