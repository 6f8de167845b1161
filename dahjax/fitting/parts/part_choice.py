"""What a user asks to fit: a family and formulas for each part."""

from dataclasses import KW_ONLY, dataclass

from dahjax.distributions.families import FAMILIES, family
from dahjax.errors import InputError, suggest
from dahjax.fitting.optimiser.family_likelihoods import Response
from dahjax.fitting.optimiser.protocol_likelihood import PROTOCOL_FAMILIES
from dahjax.formulas.terms import Formula, parse_formula

DIVIDE_AND_CONQUER = "divide_and_conquer"
COMPARATOR_PARTS = {
    "zero_adjusted_beta_binomial": ("home", "ZABB"),
    "zero_adjusted_beta": ("home", "ZABE"),
    "flipped_log_normal": ("away", "LOGNO"),
    "flipped_poisson": ("away", "PO"),
    "flipped_negative_binomial": ("away", "NBI"),
}
COMPARATORS = tuple(COMPARATOR_PARTS)
# Every family, with those that have a tail beyond the window first, so that they win a tie.
STAY_FAMILIES = tuple(sorted(FAMILIES, key=lambda code: family(code).links["mu"].name == "logit"))


@dataclass(frozen=True)
class Part:
    """A family, by its gamlss code, and a formula for any of its parameters. The rest are constant.

    The protocol part's family is "multinomial" or "ordinal", and its formula is `mu`.

    >>> Part("ZIPIG", mu="treatment * bmi_high + country", sigma="treatment")
    Part('ZIPIG', mu='treatment * bmi_high + country', sigma='treatment')
    """

    family: str
    _: KW_ONLY
    mu: str | None = None
    sigma: str | None = None
    p_zero: str | None = None

    def __post_init__(self) -> None:
        codes = [*FAMILIES, *PROTOCOL_FAMILIES]
        if self.family not in codes:
            raise InputError(f"There is no family {self.family!r}. {suggest(self.family, codes)}")
        parameters = ("mu",) if self.family in PROTOCOL_FAMILIES else family(self.family).parameters
        for name, formula in self._given().items():
            if name not in parameters:
                raise InputError(
                    f"{self.family} has no parameter {name}. Give formulas only for {', '.join(parameters)}."
                )
            parse_formula(formula)

    def _given(self) -> dict[str, str]:
        formulas = {"mu": self.mu, "sigma": self.sigma, "p_zero": self.p_zero}
        return {name: formula for name, formula in formulas.items() if formula is not None}

    def __repr__(self) -> str:
        formulas = "".join(f", {name}={formula!r}" for name, formula in self._given().items())
        return f"Part({self.family!r}{formulas})"


def checked_part(name: str, part: object) -> Part:
    if not isinstance(part, Part):
        example = "ordinal" if name == "protocol" else "ZINBI"
        raise InputError(f"{name} is {part!r}. Give a Part, such as Part({example!r}, mu='treatment').")
    if (name == "protocol") != (part.family in PROTOCOL_FAMILIES):
        codes = PROTOCOL_FAMILIES if name == "protocol" else FAMILIES
        raise InputError(f"The {name} part cannot be {part.family!r}. Choose from {', '.join(codes)}.")
    return part


def comparator_part(model: object) -> tuple[str, str]:
    """The name and family of the part that counts a comparator's days."""
    if model not in COMPARATORS:
        raise InputError(f"There is no comparator {model!r}. {suggest(model, COMPARATORS)}")
    return COMPARATOR_PARTS[str(model)]


def formulas_of(part: Part, response: Response) -> dict[str, Formula]:
    """The formula of each of the response's parameters."""
    given = part._given()
    shared = [name for name in response.parameters if name == "p_death" or name.startswith("day_")]
    given |= dict.fromkeys(shared, given.get("mu", "1"))
    return {name: parse_formula(given.get(name, "1")) for name in response.parameters}
