"""The population block: the Gibbs step that updates the hyperparameters and foreground in a global fit."""
