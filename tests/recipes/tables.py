"""Reading what a recipe prints."""


def read_tables(printed):
    """`{title: {row: [figures]}}`, without backticks and without the papers' own rows."""
    tables = {}
    for table in printed.replace("`", "").strip().split("\n\n"):
        head, _, *rows = ([c.strip() for c in line.split("|")[1:-1]] for line in table.splitlines())
        ours = [row for row in rows if not row[0].startswith("paper")]
        tables[head[0]] = {name: [float(cell) for cell in cells] for name, *cells in ours}
    return tables


def assert_at_least(table, column, floor, **exceptions):
    """Every row reaches `floor`, or the floor of the exception that its name starts with."""
    assert table
    for name, figures in table.items():
        plain = name.replace("-", "_")
        own = next((v for start, v in exceptions.items() if plain.startswith(start)), floor)
        assert figures[column] >= own, f"{name}: {figures}"
