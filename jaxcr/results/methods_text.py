"""A paragraph of methods that a user can adapt, with its references."""

from jaxcr.results.posterior import Posterior

_SAMPLERS = {
    "exact": "The posterior of N was computed exactly, and we made {run} from it.",
    "marginal": "With all that is unobserved summed or integrated out, we made {run} by "
    "independence Metropolis-Hastings (Tierney 1994).",
    "hmc": "With all that is unobserved summed or integrated out, we made {run} by Hamiltonian "
    "Monte Carlo (Neal 2011).",
    "nuts": "With all that is unobserved summed or integrated out, we made {run} by the No-U-Turn "
    "sampler (Hoffman and Gelman 2014).",
    "gibbs": "We made {run} by Gibbs sampling.",
    "augmentation": "We made {run} by data augmentation (Royle et al. 2007).",
    "rjmcmc": "We made {run} by reversible jump MCMC (Green 1995).",
    "markov-basis": "We made {run} by moves from a Markov basis (Bonner et al. 2016).",
    "mcwm": "We made {run} by Monte Carlo within Metropolis, which is approximate (Bonner and "
    "Schofield 2014).",
}
_OTHERWISE = "We made {run} by MCMC with Monte Carlo integration (Bonner and Schofield 2014)."
_REFERENCES = {
    "Bonner and Schofield 2014": "Methods in Ecology and Evolution 5: 1305-1315",
    "Bonner et al. 2016": "Annals of Applied Statistics 10: 246-263",
    "Green 1995": "Biometrika 82: 711-732",
    "Hoffman and Gelman 2014": "Journal of Machine Learning Research 15: 1593-1623",
    "Neal 2011": "In Handbook of Markov Chain Monte Carlo, 113-162. Chapman and Hall/CRC",
    "Royle et al. 2007": "Journal of Computational and Graphical Statistics 16: 67-85",
    "Tierney 1994": "Annals of Statistics 22: 1701-1728",
    "Vehtari et al. 2021": "Bayesian Analysis 16: 667-718",
}


def methods_text(fit: Posterior) -> list[str]:
    """The paragraph, and then each reference."""
    sizes, summary = fit.draws.sizes, fit.summary()
    run = f"{sizes['draw']:,} draws in each of {sizes['chain']} chains"
    study = fit.data._headline.rpartition(": ")[2]
    version = fit._provenance.get("versions", {}).get("jaxcr", "")
    by_prior: dict[str, list[str]] = {}
    for name, prior in fit.priors.items():
        by_prior.setdefault(prior, []).append(name)
    priors = "; ".join(f"{', '.join(names)}: {prior}" for prior, names in by_prior.items())
    source, where = fit.model._source
    title = f"{fit.model._title} ({source})" if source else fit.model._title
    sentences = [
        f"We fitted {title} to the data ({study}), by Bayesian inference in jaxcr {version}.",
        f"The model was {fit.model._form()}.",
        f"The priors and fixed values were as follows. {priors}.",
        _SAMPLERS.get(fit.method, _OTHERWISE).format(run=run),
        f"The largest R-hat was {summary['r_hat'].max():.3f}, and the smallest effective sample "
        f"size {summary['ess'].min():,.0f} (Vehtari et al. 2021).",
        "We report posterior medians, with 95% equal-tailed credible intervals.",
    ]
    if fit.dispersion != 1:
        allowance = f"For overdispersion, we divided the log likelihood by {fit.dispersion:.3g}."
        sentences.insert(2, allowance)
    text = " ".join(sentences)
    references = sorted({**_REFERENCES, source: where}.items())
    return [
        text,
        *(
            f"{name}. {reference}."
            for name, reference in references
            if name and f"({name})" in text
        ),
    ]
