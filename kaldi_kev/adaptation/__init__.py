"""Methods joined to models and files: the model, a speaker, a space, and the estimator that uses them."""
