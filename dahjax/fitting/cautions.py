"""The sentences with which a fit warns of what its numbers alone would hide."""

from collections.abc import Iterator, Mapping

from dahjax.data.findings import counted
from dahjax.fitting.parts.part_fit import ALIASED, BOUNDARY, SEPARATION, UNIDENTIFIED, PartFit, labels_of

_EXPLANATIONS = {
    BOUNDARY: "at a boundary: the likelihood rises all the way to the edge of the parameter's range",
    SEPARATION: "infinite through separation: the covariates predict some patients' outcomes perfectly",
    UNIDENTIFIED: "not determined by the data: other values fit as well",
    ALIASED: "aliased: constant, or a combination of earlier columns, in this part's patients, so taken as 0",
}


def cautions(parts: Mapping[str, PartFit]) -> Iterator[str]:
    if "extension" in parts and "care" not in parts:
        yield "There is no care part, so the endpoint covers the initial stay only."
    for part in parts.values():
        if not part.converged:
            yield (
                f"The {part.name} part did not converge ({part.status}) on "
                f"{counted(part.patients, 'patient')}. Try fewer terms or a simpler family."
            )
            continue
        if part.several_maxima:
            yield (
                f"The likelihood of the {part.name} part has several maxima. This is the highest found, but "
                "the data support other estimates nearly as well. Try fewer terms."
            )
        for note, explanation in _EXPLANATIONS.items():
            noted = [label for label, each in zip(labels_of(part), part._notes, strict=True) if each == note]
            if noted:
                names = ", ".join(f"{parameter} ({term})" for parameter, term in noted)
                verb = "is" if len(noted) == 1 else "are"
                yield f"In the {part.name} part, {names} {verb} {explanation}. No p-value is given."
