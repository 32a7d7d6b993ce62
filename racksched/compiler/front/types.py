"""P4's types, as the front end checks them. A struct or an enum type equals only itself."""

from dataclasses import dataclass, field

MAX_WIDTH = 2048


@dataclass(frozen=True)
class Bits:
    """`bit<width>`, or `int<width>` if it is signed."""

    width: int
    signed: bool = False

    def __str__(self) -> str:
        return f"{'int' if self.signed else 'bit'}<{self.width}>"


@dataclass(frozen=True)
class Bool:
    """`bool`, which is one bit in the IR."""

    width = 1

    def __str__(self) -> str:
        return "bool"


@dataclass(frozen=True)
class Integer:
    """`int`, which has any size and is known at compile time."""

    def __str__(self) -> str:
        return "int"


@dataclass(eq=False)
class Enum:
    """An enum, or `error`, with each member's number."""

    name: str
    underlying: Bits | None
    members: dict[str, int] = field(default_factory=dict)

    @property
    def width(self) -> int:
        """Of its values in the IR."""
        return self.underlying.width if self.underlying else 32

    def __str__(self) -> str:
        return self.name


@dataclass(eq=False)
class Struct:
    """A struct or a header. `field_lists` has each field's `@field_list` numbers."""

    name: str
    is_header: bool
    fields: dict[str, "Type"]
    field_lists: dict[str, list[str]] = field(default_factory=dict)

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Stack:
    """A header stack."""

    element: Struct
    length: int

    @property
    def fields(self) -> dict[str, "Type"]:
        """Its elements, as if it were a struct with fields named 0, 1 and so on."""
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
