"""Configs, the command line, result files, plots and studies."""
