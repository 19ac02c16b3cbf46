from docs.scripts import conformance


def test_the_tables_are_current():
    assert conformance.PAGE.read_text() == conformance.render(), (
        "run: python -m docs.scripts.conformance"
    )
