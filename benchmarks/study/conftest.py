def pytest_terminal_summary(terminalreporter, config):
    """Print the errors, counts and memory that pytest-benchmark's tables leave out."""
    measured = getattr(getattr(config, "_benchmarksession", None), "benchmarks", [])
    for each in measured:
        figures = ", ".join(f"{name} {value:.4g}" for name, value in each.extra_info.items())
        terminalreporter.write_line(f"{each.name}: {figures}")
