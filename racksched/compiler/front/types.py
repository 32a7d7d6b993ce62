"""P4's types."""

from dataclasses import dataclass, field

MAX_WIDTH = 2048


@dataclass(frozen=True)
class Bits:
    width: int
    signed: bool = False

    def __str__(self) -> str:
        return f"{'int' if self.signed else 'bit'}<{self.width}>"


@dataclass(frozen=True)
class Bool:
    width = 1

    def __str__(self) -> str:
        return "bool"


@dataclass(frozen=True)
class Integer:
    """Of any size, and known at compile time."""

    def __str__(self) -> str:
        return "int"


@dataclass(eq=False)
class Enum:
    name: str
    underlying: Bits | None
    members: dict[str, int] = field(default_factory=dict)

    @property
    def width(self) -> int:
        return self.underlying.width if self.underlying else 32

    def __str__(self) -> str:
        return self.name


@dataclass(eq=False)
class Struct:
    name: str
    is_header: bool
    fields: dict[str, "Type"]
    field_lists: dict[str, list[str]] = field(default_factory=dict)

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Stack:
    element: Struct
    length: int

    @property
    def fields(self) -> dict[str, "Type"]:
        return {str(index): self.element for index in range(self.length)}

    def __str__(self) -> str:
        return f"{self.element}[{self.length}]"


@dataclass(frozen=True)
class Opaque:
    """An extern's type."""

    name: str

    def __str__(self) -> str:
        return self.name


ScalarType = Bits | Bool | Enum
Type = ScalarType | Integer | Struct | Stack | Opaque
BOOL, INTEGER = Bool(), Integer()
