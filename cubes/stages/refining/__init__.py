"""The stages that turn a noisy map of classes into finer labels and a training set."""
