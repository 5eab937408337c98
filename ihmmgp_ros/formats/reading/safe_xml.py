"""The parser for XML that comes from users."""

from xml.parsers import expat

from ihmmgp_ros.errors import InputError


def xml_parser() -> expat.XMLParserType:
    """Return a parser that refuses a DTD's internal subset, by which a small file can expand to gigabytes."""
    parser = expat.ParserCreate()
    parser.StartDoctypeDeclHandler = _refuse_subset
    return parser


def _refuse_subset(_name: str, _system_id: str | None, _public_id: str | None, has_subset: bool) -> None:
    if has_subset:
        raise InputError("this XML defines entities or defaults of its own; delete its <!DOCTYPE ... [...]>")
