"""jaxcr beside its peers. Run `python -m bench` from the checkout, on an otherwise idle machine."""
