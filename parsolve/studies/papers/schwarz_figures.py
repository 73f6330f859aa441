"""The figures that Antonietti and Süli published, and how closely each is expected to be met."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from parsolve.studies.tables import Entry

MESHES = (8, 16, 32, 64)  # cells a side
PAIRS = [(coarse // 2, fine) for coarse in MESHES for fine in MESHES if coarse <= fine]  # the order of the figures


@dataclass(frozen=True)
class SpectralBounds:
    """A half of Table 1."""

    part: str
    method: str
    diffusivity: float
    published: Sequence[float]
    corrected: Mapping[int, float] = field(default_factory=dict)
    case: str = "layers"
    penalty: float = 20

    @property
    def methods(self) -> list[str]:
        return [self.method]

    @property
    def title(self) -> str:
        return f"Table 1({self.part}): the lower bound c_p of the field of values, diffusivity {self.diffusivity:g}"

    @property
    def note(self) -> str:
        misprint = " A figure in brackets corrects a likely misprint." if self.corrected else ""
        return f"Penalty 20, and 10 on the boundary. GMRES converges even where c_p is negative.{misprint}"

    def entry(self, method: str, place: int, computed: float | None) -> Entry:
        return Entry(computed, self.published[place], 0.001, self.corrected.get(place), ".3f")


@dataclass(frozen=True)
class Counts:
    """A table of GMRES steps. `independent` has those of another implementation, where the paper's cannot serve."""

    number: int
    diffusivity: float
    published: Mapping[str, Sequence[int]]
    independent: Mapping[str, Sequence[int]]
    case: str = "layers"
    penalty: float = 10
    plain_share: float = 0.0  # of a count without a preconditioner, by which it may differ

    @property
    def methods(self) -> list[str]:
        return [*(method for method in self.published if method != "none"), "hybrid", "none"]

    @property
    def title(self) -> str:
        return f"Table {self.number}: GMRES steps on the case {self.case}, diffusivity {self.diffusivity:g}"

    @property
    def note(self) -> str:
        text = (
            f"16 subdomains, degree 1 on both levels, penalty {self.penalty:g} (10 on the boundary), "
            "left preconditioning to a true residual of 1e-6.\nCounts in brackets are an independent "
            "implementation's: the paper has none for the hybrid method as it defines it"
        )
        if len(self.independent) > 1:
            text += ",\nand no known setting gives its preconditioned counts here, which are up to 4 higher"
        if self.plain_share:
            text += ".\nWithout a preconditioner the counts are up to 7% below the paper's, for no known reason"
        return text + "."

    def entry(self, method: str, place: int, computed: float | None) -> Entry:
        published = self.published[method][place] if method in self.published else None
        expected = self.independent[method][place] if method in self.independent else None
        tolerance = 1.0
        if method == "none" and published:
            tolerance = max(self.plain_share * published, 2 if self.number == 6 else 1)
        return Entry(computed, published, tolerance, None if expected == published else expected)


BOUNDS = (
    SpectralBounds(
        "a", "additive", 0.1, (0.077, -0.008, -0.047, -0.067, 0.101, 0.037, 0.005, 0.117, 0.050, 0.119), {4: 0.109}
    ),
    SpectralBounds(
        "b", "multiplicative", 1e-3, (0.225, -0.553, -1.484, -2.795, 0.114, -0.628, -1.554, 0.114, -0.570, 0.077)
    ),
)
COUNTS = (
    Counts(
        2,
        1,
        {
            "additive": (20, 30, 40, 54, 19, 27, 37, 20, 28, 19),
            "multiplicative": (8, 13, 17, 24, 7, 10, 13, 6, 8, 5),
            "hybrid_tabulated": (11, 15, 20, 27, 11, 15, 20, 12, 17, 12),
            "none": (58, 109, 204, 371),
        },
        {"hybrid": (14, 20, 27, 36, 14, 20, 26, 14, 19, 14)},
    ),
    Counts(
        3,
        0.1,
        {
            "additive": (23, 34, 48, 62, 20, 30, 41, 21, 29, 19),
            "multiplicative": (11, 15, 21, 29, 8, 11, 16, 7, 10, 6),
            "hybrid_tabulated": (12, 17, 24, 30, 12, 16, 20, 12, 17, 11),
            "none": (59, 110, 209, 396),
        },
        {"hybrid": (17, 24, 32, 41, 14, 21, 29, 14, 20, 14)},
    ),
    Counts(
        4,
        0.001,
        {
            "additive": (15, 21, 26, 33, 17, 24, 32, 18, 27, 20),
            "multiplicative": (6, 8, 10, 14, 5, 8, 13, 6, 10, 5),
            "hybrid_tabulated": (8, 10, 12, 16, 8, 11, 15, 9, 14, 10),
            "none": (41, 68, 115, 213),
        },
        {"hybrid": (9, 12, 16, 22, 10, 14, 19, 11, 16, 13)},
        plain_share=0.07,
    ),
    Counts(
        5,
        0.0001,
        {
            "additive": (14, 16, 17, 18, 14, 16, 18, 14, 17, 14),
            "multiplicative": (3, 4, 4, 6, 3, 4, 5, 3, 4, 4),
            "hybrid_tabulated": (6, 6, 7, 8, 6, 6, 7, 6, 7, 6),
            "none": (40, 67, 119, 215),
        },
        {"hybrid": (5, 7, 7, 9, 5, 7, 8, 6, 8, 7)},
        plain_share=0.07,
    ),
    Counts(
        6,
        0.1,
        {
            "multiplicative": (13, 20, 27, 36, 11, 16, 21, 10, 14, 8),
            "hybrid_tabulated": (15, 21, 29, 39, 15, 19, 26, 13, 19, 11),
            "none": (79, 152, 290, 551),
        },
        {
            "multiplicative": (13, 19, 27, 36, 10, 15, 21, 8, 12, 8),
            "hybrid_tabulated": (15, 21, 28, 38, 13, 19, 24, 12, 17, 10),
            "hybrid": (22, 31, 41, 53, 18, 27, 38, 17, 27, 17),
        },
        case="layers-mirrored",
        penalty=20,
    ),
    Counts(
        6,
        0.0001,
        {
            "multiplicative": (5, 6, 8, 10, 5, 6, 9, 5, 7, 6),
            "hybrid_tabulated": (8, 9, 10, 12, 7, 10, 12, 9, 11, 10),
            "none": (39, 65, 113, 203),
        },
        {
            "multiplicative": (5, 5, 6, 7, 4, 5, 6, 4, 5, 4),
            "hybrid_tabulated": (7, 8, 8, 9, 5, 7, 8, 6, 8, 7),
            "hybrid": (13, 14, 15, 16, 13, 15, 16, 13, 16, 14),
        },
        case="layers-mirrored",
        penalty=20,
    ),
)
