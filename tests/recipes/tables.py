"""Reading what a recipe prints."""


def read_tables(printed):
    """`{title: {row: [figures]}}`, without backticks and without the papers' own rows."""
    tables = {}
    for table in printed.replace("`", "").strip().split("\n\n"):
        head, _, *rows = ([c.strip() for c in line.split("|")[1:-1]] for line in table.splitlines())
        ours = [row for row in rows if not row[0].startswith("paper")]
        tables[head[0]] = {name: [float(cell) for cell in cells] for name, *cells in ours}
    return tables


def assert_at_least(table, column, floor, *, but=()):
    """Every row reaches `floor`, but for those whose names start with `but`."""
    rows = {name: figures for name, figures in table.items() if not name.startswith(but)}
    assert rows and all(figures[column] >= floor for figures in rows.values()), rows
