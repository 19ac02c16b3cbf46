from docs.scripts import parameters
from tomoserve.methods.registry import METHODS


def test_the_page_is_current():
    assert parameters.PAGE.read_text() == parameters.render(), (
        "run: python -m docs.scripts.parameters"
    )


def test_a_field_that_methods_share_has_one_row():
    assert parameters.render().count("| `method.regions` | by name") == 1


def test_every_parameter_of_every_method_is_listed_with_its_meaning():
    sections = parameters.render().split("## Method ")[1:]
    for section, method in zip(sections, METHODS.values(), strict=True):
        for name, field in method.model_fields.items():
            assert name == "name" or (f"`method.{name}`" in section and field.description)
