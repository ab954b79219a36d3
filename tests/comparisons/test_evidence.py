from comparisons import corrections, evidence

PAGE = """Before.

<!-- table 2 of: python -m one -->

| old |
|---|

<!-- table 1 of: python -m two -->

| kept |
|---|

After.
"""


def test_only_the_marked_table_of_a_command_that_ran_is_replaced():
    printed = {"-m one": "Title\n\n| first |\n|---|\n\n| second |\n|---|\n| 1 |\n"}
    expected = PAGE.replace("| old |\n|---|\n", "| second |\n|---|\n| 1 |\n")
    assert evidence.rewritten(PAGE, printed.get) == expected


def test_every_mark_names_a_script_and_has_its_table():
    pages = (evidence.ROOT / "docs" / "evidence").glob("*.md")
    marks = [mark for page in pages for mark in evidence.MARKED.findall(page.read_text())]
    assert marks
    for _, _, command, table in marks:
        path = evidence.ROOT / command.removeprefix("-m ").split()[0].replace(".", "/")
        assert path.is_dir() or path.with_suffix(".py").is_file()
        assert table


def test_the_quick_form_of_the_corrections_prints_every_figure(capsys):
    corrections.main(20)
    printed = capsys.readouterr().out
    assert len(printed.splitlines()) == 14
    assert "nan" not in printed
