"""Formulas generated from the grammar, each fitted by lrss and by R to one made-up table.

python bench/generated_formulas.py 300 1    # so many formulas, from this seed
python bench/generated_formulas.py --keep   # rewrites the answers that the tests compare with

A formula agrees if its parametric columns span what R's do, and its fit is within half of R's
standard error in root mean square, both at the fitted rows and at new ones. R's `gam` fits it by
REML, with a bar written as the smooths that mean the same.
"""

import json
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

sys.path.insert(0, str(TESTS := Path(__file__).parents[1] / "tests"))
from made_up import NEW, ROWS, distances, made_up, response

NUMBERS = [
    *("a", "b", "z", "log(a)", "sqrt(b)", "I(z^2)", "scale(a)", "scale(b, scale=FALSE)"),
    *("poly(a, 2)", "poly(z, 3)", "poly(b, degree=2, raw=TRUE)", "ns(a, 3)", "ns(z, df=2)"),
    *("bs(b, df=4)", "bs(z, degree=2, knots=c(0.8, 1.2))", "ifelse(a > 1, b, 0)"),
    *("I(round(b, 1))", "as.numeric(o)", "pmax(z - 1, 0)", "I(a %/% 0.5)"),
]
FACTORS = [
    *("g", "h", "o", "factor(n)", "relevel(g, ref='q')", "C(h, contr.sum)", "I(z > 1)"),
    *("I(g %in% c('p', 'r'))", "ifelse(b > 1, 'high', 'low')", "interaction(g, h)"),
]
SMOOTHS = [
    *("s({x})", "s({x}, bs='cr')", "s({x}, k=4)", "s({x}, bs='ps', m=c(2, 2))", "s({x}, k=size)"),
    *("s({x}, bs='bs', m=3)", "s({x}, m=1)", "s({x}, m=3)", "s({x}, bs='ts')", "s({x}, bs='ds')"),
    *("s({x}, bs='gp')", "s({x}, k=5, fx=TRUE)", "s({x}, by=g)", "s({x}, by=h) + h"),
    *(
        "s({x}) + s({x}, by=o) + o",
        "s({x}, by=o)",
        "s({x}, by={w})",
        "s({x}, by={w}, k=4, fx=TRUE)",
    ),
    *("s({x}, {w})", "te({x}, {w})", "te({x}, {w}, k=c(3, 4))", "t2({x}, {w})", "ti({x}, {w})"),
    *("ti({x}) + ti({w}) + ti({x}, {w})", "te({x}, {w}, by=h)", "te({x}, {w}, by=o, k=3)"),
    *("te({x}, {w}, bs='tp', m=c(2, 1))", "s(month, bs='cc')", "te(month, {x}, bs=c('cc', 'cr'))"),
    *("s({x}) + s(g, {x}, bs='sz')", "s(h, {x}, bs='sz')", "s({x}) + s(g, h, {x}, bs='sz')"),
    *("s({x}) + s({x}, site, bs='fs', k=5)", "s({x}) + te({x}, site, bs=c('cr', 're'))"),
    *("s(site, bs='re') + ti({x}, site, bs=c('cr', 're'))", "s(site, bs='re', by=h)"),
]
BARS = {  # as lme4 and as mgcv write them
    "(1 | site)": "s(site, bs='re')",
    "(1 | site/h)": "s(site, bs='re') + s(site, h, bs='re')",
    "(0 + c | site)": "s(site, c, bs='re')",
    "(c || site)": "s(site, bs='re') + s(site, c, bs='re')",
    "(1 | site:g)": "s(site, g, bs='re')",
}
SCRIPT = """
suppressMessages({library(mgcv); library(splines); library(jsonlite)})
files <- commandArgs(TRUE); size <- 10
rows <- read.csv(files[1], stringsAsFactors = TRUE)
rows$o <- ordered(rows$o, c("low", "mid", "top"))
fitted <- rows[1:ROWS, ]
answers <- lapply(fromJSON(files[2], simplifyVector = FALSE), function(case) tryCatch({
  fitted$y <- unlist(case$y)
  model <- suppressWarnings(gam(as.formula(case$r), data = fitted, method = "REML"))
  found <- suppressWarnings(predict(model, rows, se.fit = TRUE))
  list(fit = found$fit, se = found$se.fit, deficient = model$rank < length(coef(model)))
}, error = function(e) list(error = conditionMessage(e))))
writeLines(toJSON(answers, digits = 9, auto_unbox = TRUE), files[3])
"""


def generated(generator: np.random.Generator) -> dict[str, Any]:
    """Half of them are parametric, so that an equal fit shows an equal span."""

    def pick(options: Any) -> str:
        return str(generator.choice(list(options)))

    def term(depth: int) -> str:
        if not depth or generator.random() < 0.3:
            return pick(NUMBERS if generator.random() < 0.5 else FACTORS)
        a, b = term(depth - 1), term(depth - 1)
        forms = "{}:{}", "{} * {}", "{} / {}", "{} + {}", "({} + {})", "({} + {})^2", "{} %in% {}"
        return pick((*forms, "({} - 1 + {})", "{0} * {1} - {0}")).format(a, b)

    if generator.random() < 0.5:
        parts = [term(2), *[term(0)] * generator.integers(2)]
    else:
        x, w, other = generator.permutation(list("abz"))
        parts = [pick(SMOOTHS).format(x=x, w=w), pick(["1", other, f"s({other})", "factor(n)"])]
        parts += [pick(BARS)] * ("site" not in parts[0] and generator.random() < 0.3)
    tail = pick(["", "", "", "", " - 1", " + 0", " + offset(c)", " - offset(c)"])
    in_r = " + ".join(BARS.get(part, part) for part in parts)
    return {"formula": f"y ~ {' + '.join(parts)}{tail}", "r": f"y ~ {in_r}{tail}"}


def in_r(cases: list[dict[str, Any]]) -> list[dict[str, Any]]:
    table = made_up()
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("fit.R", "rows.csv", "cases.json", "answers.json")]
        paths[0].write_text(SCRIPT.replace("ROWS", str(ROWS)))
        table.to_csv(paths[1], index=False)
        paths[2].write_text(json.dumps([c | {"y": response(c["formula"]).tolist()} for c in cases]))
        subprocess.run(["Rscript", *paths], check=True)
        return [a | b for a, b in zip(cases, json.loads(paths[3].read_text()), strict=True)]


def verdict(case: dict[str, Any]) -> tuple[str, str]:
    if "error" in case:
        return "R refuses", ""
    try:
        found = distances(case)
    except ValueError as error:
        kind = "refused, where R finds columns aliased" if case["deficient"] else "refused"
        return kind, str(error).splitlines()[0][:150] * (not case["deficient"])
    smooth = any(mark in case["r"] for mark in (" s(", "te(", "ti(", "t2("))
    apart = found[0] if case["deficient"] else max(found)
    return ("agrees", "") if apart < (0.5 if smooth else 1e-4) else ("differs", f"{apart:.2g}")


def main(count: int, seed: int, keep: bool) -> None:
    generator, kept = np.random.default_rng(seed), []
    tally = Counter[str]()
    for case in in_r([generated(generator) for _ in range(count)]):
        kind, detail = verdict(case)
        tally[kind] += 1
        if detail:
            print(f"{kind}: {case['formula']}\n    {detail}")
        if kind == "agrees" and not case["deficient"]:
            answers = {name: np.round(case[name][-2 * NEW :], 7).tolist() for name in ("fit", "se")}
            kept.append({"formula": case["formula"], **answers})
    print(pd.Series(tally).to_string())
    if keep:
        lines = ",\n".join(map(json.dumps, kept))
        (TESTS / "data/mgcv/generated.json").write_text(f"[\n{lines}\n]\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    numbers = [int(each) for each in sys.argv[1:] if each.isdigit()]
    main(*numbers or (100, 0), "--keep" in sys.argv)
