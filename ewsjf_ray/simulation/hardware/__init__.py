"""Works out a profile from a model's `config.json` and a GPU's figures, with no GPU at hand."""
