"""The [mesh] section."""

from typing import Annotated, Literal

from msgspec import Meta

from parsolve.case.schema.base import Point, Section


class Box(Section, frozen=True, kw_only=True):
    cells: Annotated[list[Annotated[int, Meta(ge=1)]], Meta(min_length=2, max_length=3)]
    lower: Point | None = None
    upper: Point | None = None
    cell: Literal["triangle", "quad", "tetra", "hexahedron"] | None = None
    grading: Annotated[list[Annotated[float, Meta(gt=0, le=1e12)]], Meta(min_length=2, max_length=3)] | None = None

    def __post_init__(self) -> None:
        dimension = len(self.cells)
        for name in ("lower", "upper", "grading"):
            if len(getattr(self, name) or self.cells) != dimension:
                raise ValueError(f"{name} needs {dimension} numbers, as cells has")
        if self.cell and (self.cell in ("triangle", "quad")) != (dimension == 2):
            raise ValueError(f"cell = '{self.cell}' does not fill a box in {dimension} dimensions")
        if not all(0 < high - low < float("inf") for low, high in zip(*self.corners, strict=True)):
            raise ValueError("upper must be finite and above lower in every direction")

    @property
    def corners(self) -> tuple[list[float], list[float]]:
        return self.lower or [0.0] * len(self.cells), self.upper or [1.0] * len(self.cells)


class MeshSection(Section, frozen=True, kw_only=True):
    file: str | None = None
    tags: str | None = None  # a second file with tagged facets or cells; "" to look for none
    # True, or a distance, merges the nodes that coincide. False says that facets which touch are meant as thin walls.
    merge: bool | Annotated[float, Meta(gt=0, le=1e50)] | None = None
    dimension: Literal[2, 3] | None = None  # whether a file that is one cell thick is solved in 2D or in 3D
    box: Box | None = None
    axisymmetric: bool = False  # x is the axis and y the radius
    periodic: list[tuple[str, str]] | None = None  # pairs that match by a translation; by default the file's
    refine: Annotated[int, Meta(ge=0, le=30)] = 0
    partition: Literal["metis", "horizontal", "vertical"] = "metis"

    def __post_init__(self) -> None:
        if (self.file is None) == (self.box is None):
            raise ValueError("give exactly one of file and box")
        if self.axisymmetric and (self.dimension == 3 or (self.box and len(self.box.cells) == 3)):
            raise ValueError("axisymmetric = true needs a 2D mesh, in which x is the axis and y the radius")
