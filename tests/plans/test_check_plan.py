"""Plans are validated against their data with nothing fitted."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.cli import main
from jaxcausal.engine.problem import Problem
from jaxcausal.formulas import syntax
from jaxcausal.plans import read_estimator as plans
from jaxcausal.plans.check_plan import check_plan

MODELS = sorted((Path(__file__).parents[2] / "models").glob("*.toml"))
STUDY = jc.simulate.equivalence_trial(60, periods=3, seed=1)
ROLES = 'outcome = "y"\ntreatment = "a"\nid = "id"\ntime = "time"\narm = "arm"'
IPCW = '[estimators.IPCW]\npropensity = "x"\n'


@pytest.fixture(autouse=True)
def nothing_is_fitted(monkeypatch):
    monkeypatch.setattr(Problem, "__init__", lambda *_: pytest.fail("check fitted a model"))


@pytest.fixture
def write(tmp_path):
    STUDY.frame.to_csv(tmp_path / "trial.csv", index=False)

    def write(body=IPCW, top="format = 1", data=f'file = "trial.csv"\n{ROLES}'):
        (tmp_path / "plan.toml").write_text(f"{top}\n[data]\n{data}\n{body}", "utf-8")
        return tmp_path / "plan.toml"

    return write


@pytest.mark.parametrize("model", MODELS, ids=lambda path: path.stem)
def test_every_model_is_valid(model, capsys):
    assert main(["check", str(model)]) == 0
    printed = capsys.readouterr()
    assert "is valid" in printed.out
    assert not printed.err


def test_there_is_a_model_for_each_text_and_for_nhefs():
    assert len(MODELS) >= 6


def test_no_estimator_has_a_keyword_that_a_plan_reserves():
    assert {"IPCW", "RPSFTM", "GFormula"} <= plans.estimators().keys()
    for kind in plans.estimators().values():
        assert not {*plans.STEPS, *plans.readings.KEYS} & set(plans.keywords(kind))


MISTAKES = [
    ({"data": f'file = "C:\\Users\\trial.csv"\n{ROLES}'}, "path in single quotes"),
    ({"data": f'file = "data\\trial.csv"\n{ROLES}'}, "or write it with forward slashes"),
    ({"top": ""}, "format = 1"),
    ({"top": "format = true"}, "format = 1"),
    ({"top": "format = 2\nnew_key = 1"}, "has format 2, and this release"),
    ({"top": "format = 1\nsed = 1"}, "Did you mean 'seed'"),
    ({"top": "format = 1\nseed = -1"}, "seed=-1"),
    ({"top": "format = 1\nlevel = 95"}, "level=95"),
    ({"top": "format = 1\ntitle = 3"}, "title must be text"),
    ({"top": "format = 1\nparameter = 'diference'"}, "Did you mean 'difference'"),
    ({"top": "format = 1\nbootstrap = 500"}, "must be a table"),
    ({"top": "format = = 1"}, "not valid TOML"),
    ({"body": ""}, "[estimators.NAME]"),
    ({"body": "[estimators.mine]"}, "Say which estimator"),
    ({"body": "[estimators.mine]\nestimator = 'IPCV'"}, "Did you mean 'IPCW'"),
    ({"body": "[estimators.mine]\nestimator = 'read'"}, "There is no estimator 'read'"),
    ({"body": "[estimators.mine]\nestimator = 'Likelihood'"}, "There is no estimator"),
    ({"body": "[estimators.RPSFTM]"}, "needs jc.Episodes"),
    ({"body": "[estimators.IPCW]\npropensty = 'x'"}, "Did you mean 'propensity'"),
    ({"body": "[estimators.IPCW]\npropensity = 'x + age'"}, "'age', which is not a column"),
    ({"body": "[estimators.IPCW]\npropensity = 'age'"}, "'age', which is not a column"),
    ({"body": "[estimators.IPCW]\npropensity = 'x + a'"}, "current value of 'a'"),
    ({"body": "[estimators.IPCW]\npropensity = 3"}, "must be a formula"),
    ({"body": "[estimators.IPCW]"}, "needs propensity="),
    ({"body": IPCW + "regime = 'x < 0'"}, "a rule as { Rule"),
    ({"body": IPCW + "regime.Rule = 'a'"}, "reads the treatment that it sets"),
    ({"body": IPCW + "jackknife = 'yes'"}, "true or false"),
    ({"body": IPCW + "bootstrap.draws = 1"}, "draws=1"),
    ({"body": IPCW + "sensitivity.delta = [0, 1]"}, "no sensitivity parameter 'delta'"),
    ({"body": IPCW + "sensitivity.phi3 = [0, 1]"}, "nobody is lost"),
    ({"body": IPCW + "sensitivity.alpha3 = [0, nan]"}, "finite numbers"),
    ({"body": IPCW + "sensitivity.alpha3.old = [0, 1]"}, "neither an arm"),
    ({"body": IPCW + "sensitivity.alpha3.linspace = [0, 1]"}, "[start, stop, num]"),
    ({"body": IPCW + "sensitivity = { alpha3 = [0, 1], parameter = 'psi' }"}, "no parameter"),
    ({"body": IPCW + "sensitivity.level = 0.9"}, "Give a grid"),
    ({"body": IPCW + "posterior.alpha3 = 0.2"}, "must name a distribution"),
    ({"body": IPCW + "posterior.alpha3.Gauss = { loc = 0 }"}, "There is no prior 'Gauss'"),
    ({"body": IPCW + "posterior.alpha3.Normal = { sd = 1 }"}, "The key 'sd' is not known"),
    ({"body": IPCW + "posterior.alpha3.Normal = { scale = -1 }"}, "scale must be positive"),
    ({"body": IPCW + "posterior.alpha3.Uniform = { low = 2 }"}, "low must be below high"),
    ({"body": IPCW + "posterior.alpha3.Normal = { loc = [0, 0, 0] }"}, "has shape (3,)"),
    ({"body": IPCW + "posterior.method = 'nuts'"}, "no likelihood"),
    ({"body": IPCW + "posterior.model = 'os.system'"}, "The key 'model' is not known"),
    ({"body": IPCW + "goodness_of_fit = true"}, "has no such result"),
    ({"body": IPCW + "[equivalence]\nmargin = -1"}, "margin=-1"),
    ({"body": IPCW + "[equivalence]\nalpha = 0.1"}, "margin"),
    ({"body": IPCW + "[equivalence]\nmargin = 1\nparameter = 'psi'"}, "no estimator gives"),
    ({"data": ROLES}, "--data FILE"),
    ({"data": f'file = "trail.csv"\n{ROLES}'}, "Did you mean 'trial.csv'"),
    ({"data": f'file = "trial.csv"\ndataset = "nhefs"\n{ROLES}'}, "Give one of"),
    ({"data": 'file = "trial.csv"\noutcom = "y"'}, "Did you mean 'outcome'"),
    ({"data": 'file = "trial.csv"\noutcome = "z"'}, "'z'"),
    ({"data": f'file = "trial.csv"\nread.separater = ";"\n{ROLES}'}, "Did you mean 'separator'"),
    ({"data": 'simulate = "Study"'}, "There is no simulator 'Study'"),
    ({"data": 'simulate = { name = "equivalence_trial", n = "many" }'}, "[data.simulate]"),
]


@pytest.mark.parametrize(("parts", "words"), MISTAKES, ids=[words for _, words in MISTAKES])
@pytest.mark.parametrize("command", ["check", "run"])
def test_a_mistake_gives_one_message(command, parts, words, write, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main([command, str(write(**parts))]) == 2
    printed = capsys.readouterr()
    assert printed.err.startswith("Error: ")
    assert printed.err.count("\n") == 1
    assert words in printed.err
    assert not printed.out
    assert {path.name for path in tmp_path.iterdir()} == {"plan.toml", "trial.csv"}


PLACES = [
    "estimator = 'IPCW'\npropensity = CODE",
    "estimator = 'ITT'\ncensoring = CODE",  # never used, as nobody is lost
    "estimator = 'ITT'\ncensoring_selection = CODE",
    "estimator = 'IPCW'\npropensity.Regression.formula = CODE",
    "estimator = 'IPW'\npropensity.Known.probability = CODE",
    "estimator = 'IPW'\npropensity.Known.probability = { 0 = 0.5, 1 = CODE }",
    "estimator = 'IPW'\npropensity = 'x'\nregime.Rule = CODE",
    "estimator = 'IPW'\npropensity = 'x'\nregime = { one = 0, two = { Rule = CODE } }",
    "estimator = 'IPW'\npropensity = 'x'\nregime.RandomRegime.probabilities = { 0 = CODE }",
    "estimator = 'IPW'\nregime.MixedRegime = { rule = 0, observed = CODE, h = 0.5 }",
    "estimator = 'GFormula'\noutcome = 'x'\ncovariates.x = CODE",
    "estimator = 'SNMM'\npropensity = 'x'\nbias = CODE",
    "estimator = 'SNMM'\ninstrument = CODE",
    "estimator = 'SNMM'\npropensity = 'x'\ngoodness_of_fit.blip = CODE",
    "estimator = 'SNMM'\npropensity = 'x'\noveridentification_test.terms = CODE",
    "estimator = 'TwoActiveSMM'\nexposure = { new = CODE, standard = 'a' }",
]


@pytest.mark.parametrize("place", PLACES, ids=range(len(PLACES)))
@pytest.mark.parametrize("command", ["check", "run"])
def test_code_is_refused_before_any_formula_is_evaluated(
    command, place, write, tmp_path, capsys, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(syntax, "compute", lambda *_: pytest.fail("something was evaluated"))
    harmless = "[estimators.IPCW]\npropensity = 'lag(x + 1)'\n"
    code = "\"I(np.savetxt('canary', x))\""
    assert (
        main([command, str(write(f"{harmless}[estimators.last]\n{place.replace('CODE', code)}"))])
        == 2
    )
    assert "not allowed in a plan" in capsys.readouterr().err
    assert not (tmp_path / "canary").exists()


@pytest.mark.parametrize(
    "body",
    [
        "estimator = 'GFormula'\noutcome = 'x'\ncovariates = { CODE = 'lag(x)' }",
        "estimator = 'TwoActiveSMM'\nexposure = 'a'\nfull_compliance = { CODE = 1 }",
    ],
)
def test_code_in_a_key_is_never_run(body, write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plan = write("[estimators.one]\n" + body.replace("CODE", "\"I(np.savetxt('canary', x))\""))
    assert main(["check", str(plan)]) == 2
    assert not (tmp_path / "canary").exists()


def test_values_become_the_objects_of_the_api(write):
    body = """
    [estimators.IPW]
    propensity = { Known = { probability = { 0 = 0.8, 1 = 0.2 } } }
    regime.random.RandomRegime = { probabilities = { 0 = "0.5 + 0 * x", 1 = 0.5 } }
    regime.mixed.MixedRegime = { rule = [0, 0, 1], observed = { Regression = "x" }, h = 0.5 }
    [estimators.SNDM]
    blip = {}
    scale = "1"
    propensity = "x"
    [estimators.GFormula]
    covariates = { x = "lag(x)" }
    outcome = "x"
    """
    built = check_plan(write(body, top="format = 1\nseed = 5")).estimators
    assert built["IPW"].propensity == jc.Known({0: 0.8, 1: 0.2})
    assert built["IPW"].regime == {
        "random": jc.RandomRegime({0: "0.5 + 0 * x", 1: 0.5}),
        "mixed": jc.MixedRegime([0, 0, 1], observed=jc.Regression("x"), h=0.5),
    }
    assert built["SNDM"].blip is None
    assert built["GFormula"].seed == 5


def test_a_rule_reads_each_subjects_own_past(write):
    body = "[estimators.IPW]\npropensity = 'x'\nregime.Rule = '(cum(x < -1) > 0) | (lag(a) == 1)'"
    rule, frame = check_plan(write(body)).estimators["IPW"].regime, STUDY.frame
    ever = (frame["x"] < -1).groupby(frame["id"]).cummax()
    np.testing.assert_array_equal(rule(frame), ever | (frame.groupby("id")["a"].shift() == 1))


@pytest.mark.parametrize("name", plans.values.DISTRIBUTIONS)
def test_every_listed_prior_takes_its_own_arguments(name, write):
    arguments = {
        "StudentT": "df = 4",
        "Uniform": "low = -1",
        "TruncatedNormal": "low = 0, scale = 2",
        "Exponential": "rate = 2",
        "Gamma": "concentration = 2",
        "Beta": "concentration1 = 2, concentration0 = 3",
        "MultivariateNormal": "loc = [0, 0], covariance_matrix = [[1, 0.5], [0.5, 1]]",
    }.get(name, "scale = 2")
    (entry,) = check_plan(write(f"{IPCW}posterior.alpha3.{name} = {{ {arguments} }}")).plan.entries
    assert name[-6:] in type(entry.posterior["alpha3"]).__name__.replace("Distribution", "Normal")
    assert entry.priors[0].startswith(f"alpha3 ~ {name}(")


def test_the_letter_case_of_headers_is_forgiven_in_formulas_too(write, tmp_path):
    frame = STUDY.frame.assign(**{"cd4.base": 1.0 + STUDY.frame["id"] % 7, "age at entry": 50.0})
    frame.rename(columns=str.upper).to_csv(tmp_path / "upper.csv", index=False, sep=";")
    body = "[estimators.IPCW]\npropensity = 'np.log(cd4.base) + lag(x, fill=0) + `age at entry`'"
    data = check_plan(write(body), tmp_path / "upper.csv").source.data
    pd.testing.assert_frame_equal(data._frame, frame, check_dtype=False)


def test_the_keys_choose_the_layout(write, tmp_path):
    wide = STUDY.frame.pivot(index=["id", "arm"], columns="time", values=["x", "a"])
    wide.columns = [f"{name}_{time}" for name, time in wide.columns]
    wide = wide.reset_index().assign(y=STUDY.frame["y"].dropna().to_numpy())
    roles = ROLES + '\nvarying = ["x", "a"]'
    assert check_plan(write(data=roles), wide).source.data.flow().equals(STUDY.data().flow())

    patients = pd.DataFrame({"t": np.arange(1.0, 21), "dead": 1, "arm": [0, 1] * 10, "xo": np.nan})
    roles = 'time = "t"\nevent = "dead"\narm = "arm"\nswitch = "xo"\ncontrol = 0\nend = 30'
    assert isinstance(
        check_plan(write("[estimators.RPSFTM]", data=roles), patients).source.data, jc.Episodes
    )
    with pytest.raises(jc.SpecificationError, match="jackknife does not apply"):
        check_plan(write("[estimators.RPSFTM]\njackknife = true", data=roles), patients)


def test_other_data_replace_a_simulation_and_its_truth(write, tmp_path):
    plan = write(data='simulate = { name = "equivalence_trial", n = 50 }')
    assert check_plan(plan).source.truth["difference"] == 0
    source = check_plan(plan, tmp_path / "trial.csv").source
    assert source.truth is None
    assert source.data.flow().equals(STUDY.data().flow())


def test_nhefs_needs_its_package(write, monkeypatch):
    monkeypatch.setitem(sys.modules, "causaldata", None)
    with pytest.raises(jc.DataError, match="pip install causaldata"):
        check_plan(write(data='dataset = "nhefs"\noutcome = "wt82_71"'))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_plan_saved_by_notepad_is_read(encoding, write):
    plan = write(top='format = 1\ntitle = "Étude"')
    plan.write_bytes(plan.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    assert check_plan(plan).plan.title == "Étude"


def test_a_guessed_encoding_is_told_even_if_the_plan_then_fails(tmp_path):
    (tmp_path / "trial.csv").write_bytes("site,y\nZürich,1\nKöln,2\n".encode("cp1252"))
    plan = tmp_path / "plan.toml"
    plan.write_text("format = 1\ndata = {file = 'trial.csv', outcome = 'z'}\nestimators.ITT = {}")
    with pytest.warns(jc.DataWarning, match="cp1252"), pytest.raises(jc.DataError, match="'z'"):
        jc.run_plan(plan)
