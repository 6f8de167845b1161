"""The families by their gamlss codes."""

from dataclasses import dataclass

from dahjax.distributions.base import Distribution
from dahjax.distributions.binomials import BetaBinomial, Binomial
from dahjax.distributions.counts import NegativeBinomial, Poisson, PoissonInverseGaussian
from dahjax.distributions.discretised import DiscreteBeta, DiscreteLogNormal
from dahjax.distributions.links import Link, Numbers
from dahjax.distributions.zeros import Hurdle, ZeroInflated, ZeroWrapper
from dahjax.errors import InputError, suggest


@dataclass(frozen=True)
class Family:
    code: str
    base: type[Distribution]
    wrapper: type[ZeroWrapper] | None = None

    @property
    def links(self) -> dict[str, Link]:
        return self.base._links | (self.wrapper._links if self.wrapper else {})

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(self.links)

    def build(self, **values: Numbers) -> Distribution:
        if set(values) != set(self.parameters):
            raise InputError(
                f"{self.code} was given {', '.join(values) or 'no parameters'}. "
                f"Give exactly {', '.join(self.parameters)}."
            )
        base = self.base(**{name: values[name] for name in self.base._links})
        return self.wrapper(base, values["p_zero"]) if self.wrapper else base

    def from_linear(self, **predictors: Numbers) -> Distribution:
        """The distribution whose parameters have these values on their links' scales."""
        return self.build(**{name: self.links[name].inverse(eta) for name, eta in predictors.items()})


def _variants(base: type[Distribution], code: str, stem: str | None = None) -> list[Family]:
    stem = stem or code
    return [Family(code, base), Family(f"ZI{stem}", base, ZeroInflated), Family(f"ZA{stem}", base, Hurdle)]


FAMILIES = {
    entry.code: entry
    for entry in [
        *_variants(Poisson, "PO", "P"),
        *_variants(NegativeBinomial, "NBI"),
        *_variants(PoissonInverseGaussian, "PIG"),
        *_variants(Binomial, "BI"),
        *_variants(BetaBinomial, "BB"),
        Family("ZABE", DiscreteBeta, Hurdle),
        Family("LOGNO", DiscreteLogNormal),
    ]
}


def family(code: str) -> Family:
    if not isinstance(code, str) or code not in FAMILIES:
        raise InputError(f"There is no family {code!r}. {suggest(code, FAMILIES)}")
    return FAMILIES[code]
