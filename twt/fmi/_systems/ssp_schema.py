"""The parts of SSP 1 and 2 that twt supports. Drawings and metadata have no bearing on a result."""

from .document import Node, Schema, check

REALS = ("Real", "Float64", "Float32")
INTEGERS = ("Integer", *(f"{u}Int{bits}" for u in ("", "U") for bits in (8, 16, 32, 64)))
TYPES = (*REALS, *INTEGERS, "Boolean", "String", "Enumeration", "Binary")

_ASIDE = "Annotations MetaData Signature"
_TOP = "version name author fileversion copyright license generationTool generationDateAndTime"
_ELEMENT = f"Connectors ElementGeometry ParameterBindings {_ASIDE}"
_TYPED = f"{' '.join(TYPES)} Dimension {_ASIDE}"
_UNSEEN = "Enumerations Dimension GraphicalElements ConnectorGeometry ElementGeometry"

_SCHEMA: Schema = {
    "SystemStructureDescription": (_TOP, f"System Enumerations Units DefaultExperiment {_ASIDE}"),
    "DefaultExperiment": ("startTime stopTime", _ASIDE),
    "Units": ("", "Unit"),
    "Unit": ("name", f"BaseUnit {_ASIDE}"),
    "BaseUnit": ("kg m s A K mol cd rad factor offset", ""),
    "System": ("name", f"Elements Connections SystemGeometry GraphicalElements {_ELEMENT}"),
    "Elements": ("", "Component System"),
    "Component": ("name type source implementation", _ELEMENT),
    "Connectors": ("", "Connector"),
    "Connector": ("name kind", f"ConnectorGeometry {_TYPED}"),
    "Connections": ("", "Connection"),
    "Connection": (
        "startElement startConnector endElement endConnector suppressUnitConversion",
        f"LinearTransformation ConnectionGeometry {_ASIDE}",
    ),
    "LinearTransformation": ("factor offset", ""),
    "ParameterBindings": ("", "ParameterBinding"),
    "ParameterBinding": (
        "type source sourceBase prefix",
        f"ParameterValues ParameterMapping {_ASIDE}",
    ),
    "ParameterValues": ("", "ParameterSet"),
    "ParameterSet": (_TOP, f"Parameters Enumerations Units {_ASIDE}"),
    "Parameters": ("", "Parameter"),
    "Parameter": ("name", _TYPED),
    # Both the reference in a binding, and the mapping itself.
    "ParameterMapping": (
        f"type source sourceBase {_TOP}",
        f"ParameterMapping MappingEntry {_ASIDE}",
    ),
    "MappingEntry": ("source target suppressUnitConversion", f"LinearTransformation {_ASIDE}"),
    **dict.fromkeys(TYPES, ("value", "")),
    **dict.fromkeys(REALS, ("value unit", "")),
    "String": ("value", "Value"),
    "Enumeration": ("value name", "Value"),
    "Value": ("value", ""),
    **dict.fromkeys(f"Binary SystemGeometry ConnectionGeometry {_UNSEEN} {_ASIDE}".split()),
}


def checked(root: Node, tag: str) -> Node:
    if root.tag != tag:
        root.refuse(f"expected <{tag}>, got <{root.tag}>.")
    if (version := root.get("version", "1.0")).partition(".")[0] not in ("1", "2"):
        root.refuse(f"twt reads SSP 1 and 2, and this is version {version!r:.40}.")
    check(root, _SCHEMA)
    return root
