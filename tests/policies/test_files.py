import contextlib
import json
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lrbench_tune import InputError, read_policies
from lrbench_tune.policies.files import read_recipes

EXPECTED = ["FIX(k=0.001)", "NSTEP(k=0.1, gamma=0.5, l=[32000, 48000])", "SIN2(k0=0.01, k1=0.06, l=2000)"]
TEXT = "\n".join(EXPECTED)
CSV = """Category,LR Function,k (k0),k1,γ,p,l,Accuracy (%)
Fixed LR,FIX,0.001,,,,,99.11
,NSTEP,0.1,,0.5,,"32000,48000",99.12±0.01
Cyclic LR,SIN2-S,0.01,0.06,,,2000,99.33
"""
GERMAN = """Lernraten für MNIST;;;;
# ein Kommentar
;;;;
FUNCTION;K;K1;Gamma;L
fix;1,00E-03;-;-;-
nstep;0,1;0;0,5;"32.000; 48.000"

sin2;0,01;0,06;;2.000
"""
JSON_LINES = """{"policy": "FIX(0.001)"}
{"lrPolicy": "NSTEP", "k0": 0.1, "gamma": 0.5, "l": [32000, 48000]},
{"function": "SIN2", "k0": 0.01, "k1": "0.06", "l": 2000}"""
JSON = """[
 {"lrPolicy": "FIX", "k0": 1e-3, "k1": null, "l": 10},
 {"lrPolicy": "NSTEP", "k0": 0.1, "gamma": 0.5, "l": [32000, 48000]},
 "SIN2(k0=0.01, k1=0.06, l=2000)"
]"""
FORMS = {
    "text": TEXT,
    "annotated text": "Policies, second try (MNIST)\n\n# good\n- fix(K=1e-3)  # safe\n" + ";\n".join(EXPECTED[1:]),
    "one quoted column": "policy\n" + "\n".join(f'"{text}"' for text in EXPECTED),
    "text column": "name,policy,note\n" + "\n".join(f'a,"{text}",b' for text in EXPECTED),
    "csv": CSV,
    "thousands": CSV.replace("32000,48000", "32,000, 48,000").replace(",2000,", ',"2,000",'),
    "tabs": CSV.replace(",", "\t").replace("32000\t", "32000 "),
    "semicolons": GERMAN,
    "json": JSON,
    "wrapped json": f'// note\n{{"policies": {JSON}}}',
    "python": JSON.replace('"', "'").replace("null", "None").replace("\n]", ",\n]"),
    "json lines": JSON_LINES,
}


def read(content, **saved):
    Path("policies").write_text(content, **saved)
    return list(map(str, read_policies("policies")))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\r")]
)
def test_every_form_reads_like_a_clean_file(form, encoding, newline):
    assert read(FORMS[form], encoding=encoding, newline=newline) == EXPECTED


@pytest.mark.parametrize(("content", "encoding"), [(GERMAN, "cp1252"), (CSV, "cp1253"), (CSV, "gbk"), (CSV, "cp932")])
def test_legacy_code_pages(content, encoding):
    assert read(content, encoding=encoding) == EXPECTED


def test_the_original_lrbenchs_poly_falls_from_k1_to_k0_over_l():
    read('{"lrPolicy": "POLY", "k0": 0.1, "k1": 0.5, "p": 2, "l": 10}')
    (policy,) = read_policies("policies")
    assert [policy.lr(step, 100) for step in (0, 5, 10, 50)] == pytest.approx([0.5, 0.2, 0.1, 0.1])


def test_a_results_json_keeps_each_recipes_optimizer():
    recipe = "muon(weight_decay=0.1) @ FIX(k=0.004)"
    ranking = [{"policy": "FIX(k=0.004)", "recipe": recipe}, {"policy": "FIX(k=1)", "recipe": "FIX(k=1)"}]
    assert read(json.dumps({"ranking": ranking})) == ["FIX(k=0.004)", "FIX(k=1)"]
    assert list(map(str, read_recipes("policies"))) == [recipe, "FIX(k=1)"]


def test_stages_may_have_a_line_each():
    assert read("0-5: FIX(k=1);\n5-9: FIX(k=2)\n0-9: FIX(k=3)") == ["0-5: FIX(k=1); 5-9: FIX(k=2)", "0-9: FIX(k=3)"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("FXI(k=0.1)\nFIX(k=1)", "line 1: Unknown LR function"),
        ("COSIN(lr=0.1)\nFIX(k=1)", "line 1: Unknown LR function"),
        ('{"function": "COSINE", "k": 0.1, "min_lr": 0.01}', "Unknown parameter 'minlr'"),
        ("function,k,warmup_steps\nCOSINE,0.1,500", "line 2: Unknown parameter 'warmupsteps'"),
        ("FIX 0.1\nFIX(k=1)", "line 1: Found"),
        ("0.1\nFIX(k=1)", "line 1: Found"),
        ("FIX(k=1)\n\n# a\nmore ideas", "line 4: Unknown LR function"),
        ("function,k\nFIX,0,01", "line 2: It has more cells"),
        ("function,k,k\nFIX,1,2", "line 1: Two columns hold k"),
        ("function,k,gamma\nFIX,0.1,0.5", "line 2: Unknown FIX parameter 'gamma'"),
        ("function,k\nFIX,1\n,2", "line 3: It has parameters, but no function"),
        ("function;k0;k1;l\nTRI;1e-3;1e-2;2.000", "line 2: The length 2.000 could be a decimal or thousands"),
        ('function,k,gamma,l\nNSTEP,0.1,0.1,"100,200"', "line 2: The milestones 100,200 could be"),
        ('[\n{"lrPolicy": "FIX" "k0": 1}]', "line 2: This is not valid JSON"),
        ('["FIX(k=1)", {"k0": 1}]', "entry 2: Expected policy text"),
        ('{"lrPolicy": "TRI", "k0": 2, "k1": 1, "l": 5}', "upside down"),
        ("{'lrPolicy': __import__('os').mkdir('made')}", "more than plain values"),
        ("", "holds no policy"),
        ("PK\x03\x04", "workbook"),
        pytest.param("[" * 100_000, "not valid JSON", id="deep"),
        pytest.param('{"lrPolicy": "FIX", "k0": 1' + "0" * 400 + "}", "at most", id="huge"),
        pytest.param("FIX(k=1)\n" * 1_200_000, "over 10,000,000 characters", id="large"),
    ],
)
def test_errors_name_the_line_and_the_cause(content, message):
    with pytest.raises(InputError, match=message):
        read(content)
    assert not Path("made").exists()


@st.composite
def damaged(draw):
    content = draw(st.sampled_from(list(FORMS.values()))).encode()
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(content)))
        insert = draw(st.binary(max_size=3) | st.sampled_from([bytes([byte]) for byte in b"\"',;[]{}()\n\0#-.e9"]))
        content = content[:at] + insert + content[at + draw(st.integers(0, 6)) :]
    return content


@settings(max_examples=1500)
@given(damaged() | st.binary())
def test_any_file_gives_policies_or_our_own_error(content):
    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(InputError):
        (path := Path(folder, "policies")).write_bytes(content)
        assert all(policy.peak >= 0 for policy in read_policies(path))
