"""A paragraph of methods that a user can adapt, with its references."""

import re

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
    "Borchers and Efford 2008": "Biometrics 64: 377-385",
    "Brownie et al. 1993": "Biometrics 49: 1173-1187",
    "Buckland et al. 2001": "Introduction to Distance Sampling. Oxford University Press",
    "Burnham 1993": "In Marked Individuals in the Study of Bird Population, 199-213. Birkhäuser",
    "Darroch 1958": "Biometrika 45: 343-359",
    "Dinsmore et al. 2002": "Ecology 83: 3476-3488",
    "Efford and Schofield 2020": "Biometrics 76: 392-402",
    "Green 1995": "Biometrika 82: 711-732",
    "Hoffman and Gelman 2014": "Journal of Machine Learning Research 15: 1593-1623",
    "Kendall et al. 1997": "Ecology 78: 563-578",
    "Lebreton et al. 1992": "Ecological Monographs 62: 67-118",
    "Link et al. 2010": "Biometrics 66: 178-185",
    "Neal 2011": "In Handbook of Markov Chain Monte Carlo, 113-162. Chapman and Hall/CRC",
    "Otis et al. 1978": "Wildlife Monographs 62: 1-135",
    "Pollock et al. 1989": "Journal of Wildlife Management 53: 7-15",
    "Pradel 1996": "Biometrics 52: 703-709",
    "Pradel 2005": "Biometrics 61: 442-447",
    "Royle et al. 2007": "Journal of Computational and Graphical Statistics 16: 67-85",
    "Schwarz and Arnason 1996": "Biometrics 52: 860-873",
    "Seber 1970": "Biometrika 57: 313-318",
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
    sentences = [
        f"We fitted {fit.model._title} to the data ({study}), by Bayesian inference in jaxcr "
        f"{version}.",
        f"The model was {fit.model._form()}.",
        f"The priors and fixed values were as follows. {priors}.",
        _SAMPLERS.get(fit.method, _OTHERWISE).format(run=run),
        f"The largest R-hat was {summary['r_hat'].max():.3f}, and the smallest effective sample "
        f"size {summary['ess'].min():,.0f} (Vehtari et al. 2021).",
        "We report posterior medians, with 95% equal-tailed credible intervals.",
    ]
    text = " ".join(sentences)
    cited = (name for name in _REFERENCES if re.search(rf"\({re.escape(name)}\)", text))
    return [text, *(f"{name}. {_REFERENCES[name]}." for name in cited)]
