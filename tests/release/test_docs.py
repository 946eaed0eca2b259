"""The docs' examples print what is shown, and the references name all that the code has."""

import importlib
import json
import re
import subprocess
import sys

import jsonschema
import pytest
import yaml
from manual.api_page import api_page
from manual.examples import has_examples, pages, pictures_in, run_examples
from remake_docs import json_schemas
from support import CONFIGS, ROOT

import ensemble
from ensemble.api.options import Options
from ensemble.cli.commands import ensemble as commands
from ensemble.execution.cluster_file import ClusterFile
from ensemble.language.expressions import FUNCTIONS
from ensemble.language.reading import BUILT_IN_FOLDER, built_in_names
from ensemble.study.distributions.distribution import KINDS

DOCS = ROOT / "docs"
PAGES = pages()


def text_of(page):
    return page.read_text(encoding="utf-8")


def assert_named(names, *pages):
    quoted = " ".join(re.findall(r"`([^`\n]+)`", " ".join(text_of(DOCS / p) for p in pages)))
    assert not set(names) - set(re.findall(r"[\w-]+", quoted))


def keys_of(schema):
    return {k for part in (schema, *schema["$defs"].values()) for k in part["properties"]}


def test_the_references_name_every_key_flag_and_function():
    study, model = (keys_of(json_schemas()[kind]) for kind in ("study", "model"))
    assert_named(model | set(FUNCTIONS), "model-files.md")
    parts = "study-files.md", "scenarios.md", "sensitivity.md", "fitting.md", "data-files.md"
    assert_named(study, *parts, "model-files.md", "populations.md", "decisions.md", "pooling.md")
    assert_named(json_schemas()["study"]["properties"], "study-files.md")
    assert_named(KINDS, "distributions.md")
    assert_named(ClusterFile.model_fields, "clusters.md")
    assert_named([*ensemble.__all__, *ensemble.plots.__all__, *Options.model_fields], "python.md")
    flags = [f for c in commands.commands.values() for o in c.params for f in o.opts if "--" in f]
    assert_named([*commands.commands, *flags], "commands.md")
    assert_named(built_in_names(), *(DOCS / "models").iterdir())
    assert_named([p.name for p in (ROOT / "ensemble").glob("[!_]*/")], "architecture.md")


@pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
def test_the_results_page_names_a_sweeps_groups_and_dimensions():
    study = {"model": "age_triage", "days": 5, "scenarios": {"a": {}, "b": {}}}
    tree = ensemble.run(study | {"thresholds": {"full": {"output": "severe", "above": 1}}})
    table = text_of(DOCS / "results.md").split("## A")[1]
    rows = dict(re.findall(r"^\| `(\w+)` .*\|(.*)\|$", table, re.MULTILINE))
    for name, group in tree.children.items():
        assert all(dim in rows[name] for dim in set(group.dims) - {"age"})


def test_the_limits_page_has_the_codes_numbers():
    stated = text_of(DOCS / "limits.md")
    for path in (ROOT / "ensemble").rglob("*.py"):
        for name in re.findall(r"^(MAX_\w+) =", text_of(path), re.MULTILINE):
            if name == "MAX_UNROLLED_OPERATIONS":  # Past it, a model is compiled another way.
                continue
            parts = path.relative_to(ROOT).with_suffix("").parts
            value = getattr(importlib.import_module(".".join(parts)), name)
            assert f" {value:,} " in stated or f" {value >> 30} GB" in stated, f"{name} in {path}"


def test_the_citation_and_the_changelog_have_this_version():
    assert f"\n## {ensemble.__version__}\n" in text_of(ROOT / "CHANGELOG.md")
    assert yaml.safe_load(text_of(ROOT / "CITATION.cff"))["version"] == ensemble.__version__


def test_the_json_schemas_are_current_and_accept_our_files():
    validators = {}
    for kind, schema in json_schemas().items():
        assert json.loads(text_of(DOCS / f"schemas/{kind}.json")) == schema
        validators[kind] = jsonschema.validators.validator_for(schema)(schema)
        validators[kind].check_schema(schema)
    models = [*BUILT_IN_FOLDER.glob("*.yaml"), *CONFIGS.glob("models/*.yaml")]
    for kind, paths in (("study", CONFIGS.glob("*.yaml")), ("model", models)):
        for path in paths:
            data = json.loads(json.dumps(yaml.safe_load(text_of(path)), default=str))
            validators[kind].validate(data)
    with pytest.raises(jsonschema.ValidationError):
        validators["study"].validate({"model": "sir", "fit": {"observ": {}}})


@pytest.mark.parametrize(
    "page", [*PAGES, ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md"], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", text_of(target).lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if has_examples(text_of(page))],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_the_examples_give_the_outputs_and_pictures_shown(page, tmp_path, shared):
    for output in run_examples(text_of(page), tmp_path):
        if output.is_stale:
            assert output.shown == output.found, f"Run scripts/remake_docs.py {page}"
    assert pictures_in(text_of(page)) <= {path.name for path in tmp_path.iterdir()}


def test_the_manual_stays_short():
    assert sum(len(text_of(page).split()) for page in DOCS.rglob("*.md")) <= 28_000


def test_the_api_page_is_current():
    assert text_of(DOCS / "api.md") == api_page(), "Run scripts/remake_docs.py docs/api.md"


def test_the_index_leads_to_every_page():
    linked = re.findall(r"\]\((.*?)\)", text_of(DOCS / "index.md"))
    assert {DOCS / link for link in ["index.md", *linked]} == set(PAGES[1:])


@pytest.mark.medium
def test_the_site_builds_strictly_and_its_search_has_the_fields_words(tmp_path):
    build = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    assert "<mfrac>" in text_of(tmp_path / "gallery.html")
    indexed = text_of(tmp_path / "search/search_index.json")
    words = ["Bayesian", "MCMC", "ODE", "hierarchical", "nowcast", "metapopulation", "EVPI", "CVaR"]
    assert all(word in indexed for word in words)


def test_every_picture_is_shown_and_small():
    shown = set().union(*(pictures_in(text_of(page)) for page in PAGES))
    assert {p.name for p in DOCS.glob("pictures/*") if p.stat().st_size < 45_000} == shown
