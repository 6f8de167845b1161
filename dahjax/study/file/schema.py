"""The sections of a study file and the value that each key takes. `rules` says which keys go together."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, get_args

from pydantic import ConfigDict, Field

from dahjax.limits import MAX_WINDOW
from dahjax.study.file.fields import (
    BY_PARAMETER,
    BY_SHAPE,
    LIST,
    LISTED,
    NOT_EMPTY,
    TABLE,
    VALUE,
    WHOLE,
    Chance,
    DaysOrColumn,
    Label,
    Numbers,
    Positive,
    Quantiles,
    Replicates,
    Section,
    Share,
    Sizes,
    Text,
    names_in,
    one_of,
)
from dahjax.study.file.trial_section import Alternative, Tests, Trial

FORMAT = 1
MEASURES = ("median_difference", "mean_difference", "win_probability")
STATEMENTS = ("odds_ratio", "stay_ratio", "mortality", "readmission_rate")


Family = Annotated[str, one_of(lambda: names_in("distributions.families", "FAMILIES"))]
ProtocolFamily = Annotated[
    str, one_of(lambda: names_in("fitting.optimiser.protocol_likelihood", "PROTOCOL_FAMILIES"))
]
ModelName = Annotated[
    str, one_of(lambda: ["divide_and_conquer", *names_in("fitting.parts.part_choice", "COMPARATORS")])
]
Coefficients = Annotated[dict[str, float], BY_PARAMETER]


class Data(Section):
    """Any other key is an option of `read_pilot` or `derive`, which check its value."""

    model_config = ConfigDict(extra="allow")

    file: Text | None = None
    episodes: Text | None = None
    patients: Text | None = None
    description: Text | None = None
    simulated: bool = False

    @property
    def options(self) -> dict[str, Any]:
        return self.model_extra or {}


class Endpoint(Section):
    window: Annotated[int, Field(ge=1, le=MAX_WINDOW), WHOLE]
    min_stay: DaysOrColumn = 0
    name: Text = "days alive and at home"


class Formulas(Section):
    mu: Text | None = None
    sigma: Text | None = None
    p_zero: Text | None = None


class Part(Formulas):
    family: Family | None = None


class Protocol(Section):
    family: ProtocolFamily = "ordinal"
    mu: Text | None = None


_Candidate = Annotated[str, one_of(lambda: ["all", *names_in("distributions.families", "FAMILIES")])]


class Families(Section):
    extension: Annotated[list[_Candidate], NOT_EMPTY, LISTED] | None = None
    care: Annotated[list[_Candidate], NOT_EMPTY, LISTED] | None = None


class Select(Section):
    terms: Annotated[Annotated[Text, VALUE] | Annotated[dict[str, Text], TABLE], BY_SHAPE] = "1"
    keep: Text | None = None
    families: Families | None = None
    penalty: Positive = 2.0


class Parts(Formulas):
    """`mu`, `sigma` and `p_zero` are a comparator's formulas."""

    death: Text | None = None
    extension: Part | None = None
    care: Annotated[Annotated[Part, TABLE] | Annotated[Literal[False], VALUE], BY_SHAPE] | None = None
    protocol: Protocol | None = None
    correlated: bool | None = None


class Model(Parts):
    name: ModelName = "divide_and_conquer"
    select: Select | None = None


class Inference(Section):
    arm: Text | None = None
    control: Label | None = None
    treated: Label | None = None
    level: Chance = 0.95
    reduced: Parts | None = None
    predict: Text | None = None


class Distribution(Section):
    family: Family
    mu: float
    sigma: float | None = None
    p_zero: Share | None = None


class Summaries(Section):
    mortality: Share | None = None
    stay_quantiles: Quantiles | None = None
    mean_stay: float | None = None
    sd_stay: float | None = None
    dah_quantiles: Quantiles | None = None
    mean_dah: float | None = None
    sd_dah: float | None = None
    readmission_rate: Share | None = None
    readmission_days: float | None = None
    extension: Family | None = None
    care: Family | None = None


class Control(Section):
    """Where the control arm comes from if there is no pilot, and which patients it covers."""

    observed: bool = False
    deaths_keep_days: bool = False
    probabilities: list[Share] | None = None
    p_death: Annotated[Annotated[Share, VALUE] | Annotated[list[Share], LIST], BY_SHAPE] | None = None
    extension: Distribution | None = None
    care: Distribution | None = None
    protocol: list[Share] | None = None
    summaries: Summaries | None = None
    fit: Text | None = None
    published: Annotated[str, one_of(lambda: ["notacs"])] | None = None
    shares: dict[str, Any] | None = None
    fixed: dict[str, Label] = Field(default_factory=dict)
    strata: Annotated[Annotated[Text, VALUE] | Annotated[dict[str, Coefficients], TABLE], BY_SHAPE] | None = (
        None
    )
    covariates: bool = True


class Given(Section):
    """What the treated arm has."""

    stay_ratio: Positive | None = None
    mortality: Share | None = None
    readmission_rate: Share | None = None


class Effect(Given):
    """A target that `parameter` supplies, or the weakest `detectable` effect of it, or a statement."""

    parameter: Text | None = None
    median_difference: float | None = None
    mean_difference: float | None = None
    win_probability: Chance | None = None
    detectable: Literal[True] | None = None
    odds_ratio: Positive | None = None
    coefficients: Coefficients | None = None

    # The key is `given`, which is also a method of every section.
    beside: Given | None = Field(default=None, alias="given")


class Sensitivity(Section):
    enabled: bool = True


class Output(Section):
    workbook: bool = False


class Checks(Section):
    enabled: bool = True
    replicates: Replicates = 5000


class Uncertainty(Section):
    enabled: bool = True
    replicates: Replicates = 1000


class Compare(Section):
    terms: Text | None = None
    power: bool = True


class CompareTests(Section):
    tests: Tests | None = None
    n: Sizes | None = None


class Grid(Section):
    parameter: Text | None = None
    coefficient: Numbers | None = None
    median_difference: Numbers | None = None
    mean_difference: Numbers | None = None
    win_probability: Numbers | None = None
    vary: Annotated[dict[str, Numbers], BY_PARAMETER] | None = None
    alpha: Numbers | None = None
    n: Sizes | None = None


class Analysis(Section):
    arm: Text
    control: Label
    test: Tests | None = None
    strata: Text | None = None
    adjust: Text | None = None
    cluster: Text | None = None
    period: Text | None = None
    alternative: Alternative | None = None
    margin: Positive | None = None
    death_worst: bool | None = None
    level: Chance = 0.95


class Study(Section):
    format: Literal[1] = 1
    title: Text | None = None
    data: Data | None = None
    endpoint: Endpoint
    model: Model = Field(default_factory=Model)
    inference: Inference = Field(default_factory=Inference)
    control: Control = Field(default_factory=Control)
    effect: Effect | None = None
    treatments: Annotated[dict[Text, Effect], NOT_EMPTY] | None = None
    trial: Trial = Field(default_factory=Trial)
    checks: Checks = Field(default_factory=Checks)
    uncertainty: Uncertainty = Field(default_factory=Uncertainty)
    sensitivity: Sensitivity = Field(default_factory=Sensitivity)
    compare: Compare | None = None
    compare_tests: CompareTests | None = None
    grid: Grid | None = None
    analysis: Analysis | None = None
    output: Output = Field(default_factory=Output)


def known_keys(
    section: type[Section] = Study, path: tuple[str, ...] = ()
) -> dict[tuple[str, ...], list[str]]:
    """The keys of every table, by the table's path."""
    keys = {path: [field.alias or name for name, field in section.model_fields.items()]}
    for name, field in section.model_fields.items():
        for inner in _sections_in(field.annotation):
            for table, names in known_keys(inner, (*path, field.alias or name)).items():
                keys[table] = keys.get(table, []) + names
    return keys


def _sections_in(annotation: object) -> Iterator[type[Section]]:
    if not get_args(annotation) and isinstance(annotation, type) and issubclass(annotation, Section):
        yield annotation
    for inner in get_args(annotation):
        yield from _sections_in(inner)
