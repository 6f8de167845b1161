"""From parts fitted without their random terms to the fit with them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from dahjax.errors import InputError
from dahjax.fitting.parts.cohort import Cohort
from dahjax.fitting.parts.part_fit import PartFit
from dahjax.fitting.random_effects.clustering import Clustering, counting_variances
from dahjax.fitting.random_effects.marginal import stretches
from dahjax.fitting.random_effects.random_terms import Terms, group_of
from dahjax.fitting.random_effects.shared_integral import Block, log_likelihood_of, transform_of
from dahjax.formulas.matrices import label_of, ranked_labels
from dahjax.runtime.threads import in_threads


def with_random_effects(
    plain: Sequence[PartFit], cohort: Cohort, *, correlated: bool
) -> tuple[Iterable[PartFit], Clustering | None]:
    """Refit those `plain` parts whose formulas have random terms.

    With `correlated`, a part keeps the log-likelihood of its own fit, and the rest is the clustering's gain.
    """
    if not isinstance(correlated, bool | np.bool_):
        raise InputError(f"correlated is {correlated!r}. Give True or False.")
    parts, group = {part.name: part for part in plain}, group_of(plain)
    varying = [name for name, part in parts.items() for each in part._designs.values() if each.formula.random]
    if correlated and len(varying) < 2:
        raise InputError(
            "correlated=True needs random effects in two or more formulas. Add a term such as "
            "'(1 | hospital)' to each, or leave correlated out."
        )
    if group is None:
        return plain, None
    outcomes = [cohort.outcome(name) for name in dict.fromkeys(varying)]
    outcomes[0].require([group])
    cluster, labels = ranked_labels(outcomes[0].pilot[group])
    terms = [Terms.of(outcome, parts[outcome.part], cluster) for outcome in outcomes]
    alone = in_threads(lambda each: Block.alone(each, len(labels)), terms)
    blocks = [Block.joined(alone)] if correlated else alone
    clustering = _clustering(group, labels, blocks, alone, correlated=bool(correlated))
    refitted = {
        part.name: replace(part, log_likelihood=own.maximum.log_likelihood)
        for part, own in zip((part for block in blocks for part in block.parts()), alone, strict=True)
    }
    return counting_variances(parts | refitted, clustering).values(), clustering


def _clustering(
    group: str, labels: Sequence[object], blocks: Sequence[Block], alone: Sequence[Block], *, correlated: bool
) -> Clustering:
    terms = [each for block in blocks for each in block.terms]
    factor = transform_of(terms) @ block_diag(*(block.factor for block in blocks))
    firsts = [own.start for own in stretches([len(block.factor) for block in blocks])]
    placed = list(zip(blocks, firsts, strict=True))
    modes, errors, orders = map(np.hstack, zip(*(block.modes() for block in blocks), strict=True))
    of_estimates, of_factor = zip(
        *(block.directions(first, len(factor)) for block, first in placed), strict=True
    )
    return Clustering(
        group=group,
        labels=tuple(map(label_of, labels)),
        designs={each.outcome.part: each.designs for each in terms},
        correlated=correlated,
        factor=factor,
        components=tuple(each for block, first in placed for each in block.components(first)),
        modes=modes,
        mode_errors=errors,
        directions=np.hstack([block_diag(*of_estimates), np.vstack(of_factor)]),
        pmf_orders=tuple(orders.tolist()),
        fitting_orders=tuple(block.maximum.order for block in blocks),
        gain=log_likelihood_of(blocks) - log_likelihood_of(alone),
        integration_error=float(np.max([block.maximum.error for block in blocks])),
    )
