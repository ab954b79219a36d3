"""The options that commands share. Each sets the library's argument of its name."""

import click

from clsebayes.cli.commands import Argument, Given, option, under
from clsebayes.cli.values import bounds, effects, number_or_text, one_or_all, window
from clsebayes.errors import OptionError

WHOLE = click.IntRange(0)
READING = "Reading the file"

FILE = Argument("file", "FILE", "A text table or workbook, or - for standard input.")
PROB = option("--prob P", "The probability of each interval.", default=0.95)
SEED = option("--seed N", "Makes the random numbers repeatable.", WHOLE)
REPLICATES = option("--replicates N", "The size of a bootstrap.")

MODEL = under(
    "Model",
    option("--model NAME", "A built-in model, such as galton-watson or 'inar(2)'."),
    option("--formula TEXT...", "The mean of each response, as in 'y ~ r * y[-1]'.", one_or_all),
    option("--start NAME=VALUE...", "A starting value. Give one for each parameter of a formula."),
    option("--variance TEXT...", "A formula's variance up to the dispersion, as mu.", one_or_all),
    option("--bound NAME=LOW:HIGH...", "Bounds, as in p=0:1 or K=0:.", bounds),
    option("--state NAME=TEXT...", "A formula's further series, which may read its past."),
    option("--presample NAME=TEXT...", "The value of a formula's series before the first step."),
    option("--ode NAME=TEXT...", "The rate of change of a state, as in 'N=r * N'."),
    option("--initial-state NAME=TEXT...", "Its value at --t0; with y[-1] it starts at each row."),
    option("--t0 VALUE", "The time of those values, if the first time is not 0."),
    option("--jump NAME=TEXT...", "What each row adds to a state, as in gut=dose."),
    option("--correlated", "The errors of several formulas are correlated."),
    option("--ar-errors N", "Autoregressive errors of this order, which add rho1, ..."),
    option("--state-space", "The model's process is hidden, and seen through noise."),
    option("--observation-variance VALUE|COLUMN", "That of the noise, if known.", number_or_text),
    option("--reporting P", "The known probability that each hidden unit is counted."),
    option("--first-state KIND", "How the hidden process starts: auto, stationary or diffuse."),
)
FITTING = under(
    "Columns",
    option("--response COLUMN...", "The response, where the file leaves a choice.", one_or_all),
    option("--time COLUMN", "The times or dates, or row for the order of the rows."),
    option("--group COLUMN", "Tells sites, subjects or runs apart; or several, as in a,b."),
) + under(
    "Estimation",
    option("--by NAME=COLUMN...", "Give a parameter a value for each level."),
    option(
        "--random NAMES[=COLUMNS]...",
        "Parameters that vary together among the groups, as in a,b, or among other levels, as in "
        "a=batch:cask. Repeat it for effects that are independent.",
        effects,
    ),
    option("--fixed NAME=VALUE...", "Hold a parameter at a value."),
    option("--weights TEXT", "The CLSE's: none, two-step, a column or an expression."),
    option("--window N|FIRST:LAST", "Use the last N steps, or those between two times.", window),
    option("--dispersion VALUE", "The dispersion, if it is known."),
    option("--law NAME", "The law for maximum likelihood, or auto to choose one."),
    option("--divisor TEXT", "The divisor b_k of your own estimating equations."),
    option("--instrument NAME=TEXT...", "A parameter's a_k in those.", name="instruments"),
    option("--max-iter N", "The limit on the solver's iterations."),
)
READER = under(
    READING,
    option("--sheet NAME|N", "A workbook's sheet."),
    option("--table N|TITLE|all", "One of several tables in the file or sheet."),
    option("--header LINE", "The line of the column names, or 0 for none.", int),
    option("--delimiter CHAR", "What separates cells: a character, tab or space."),
    option("--decimal CHAR", "The decimal mark, . or ,."),
    option("--dayfirst/--no-dayfirst", "Whether 01/02/2024 is in February."),
    option("--encoding NAME", "The encoding, such as cp1251."),
    option("--missing MARK...", "A further mark of a missing value, such as -999."),
    option("--totals drop|keep", "What to do with rows that look like totals."),
)


def check_unread(reader: Given) -> None:
    """Refuse the options of `READER` where there is no file to read."""
    if reader:
        raise OptionError(f"--{min(reader)} says how to read a file, but none is given.")
