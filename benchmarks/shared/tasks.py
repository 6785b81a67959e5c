"""Requests of the kinds that are sent cold, each with a check that a program can make. A language model wrote them."""

import random
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

from hf_watermark.tools.audit.answers import REQUESTS_BY_KIND


class Task(NamedTuple):
    request: str
    is_passed: Callable[[str], bool] | None = None


_MORE_PROSE = """Write an article on how a town can prepare for hotter summers.
Describe a day in the life of a night nurse.
Write an essay on what maps leave out.
Explain to a new manager how to give useful feedback.
Write a travel piece about a harbour town in winter.
Write a long letter to a friend who is about to move abroad.
Tell the history of the bicycle for a general reader.
Write an essay on why repairing things has become rare.
Write a profile of a baker who has worked in one street for forty years.
Explain in a few paragraphs how a river shapes a valley.
Write a story about two sisters who inherit a cinema.
Write a speech for a teacher who is retiring.
Discuss what a small company should think about before it hires its first employee.
Write an essay on the uses of boredom.
Write a story about a night watchman in a museum of clocks.
Write an article on why some old buildings should be kept.""".splitlines()


def prose(half):
    """Settings are chosen on half 0 of the project's essays and stories, and measured on half 1 and some more."""
    requests = [request for kind in ("essay", "story") for request in REQUESTS_BY_KIND[kind][half::2]]
    return [Task(request) for request in requests + _MORE_PROSE * half]


_MORE_REQUESTS = {
    "mail": """Write an email that asks a conference to refund my ticket, since I am ill.
Draft a reply to a customer who cannot log in to their account.
Write an email that introduces two colleagues who should work together.
Write to my bank about a charge that I do not recognise.
Draft a message that tells tenants about a day without water.
Write an email that asks a former manager for a reference.
Write a note that thanks the volunteers of a village festival.
Draft an email that declines an invitation to speak at a workshop.
Write to a publisher to ask about the state of my manuscript.
Write an email that announces a new price list to our clients.
Draft a message that asks the team for feedback on a new office plan.
Write to a library to ask whether it would host a reading group.""",
    "list": """Give me eight ways to make a small flat feel larger.
List the things to check before buying a used car.
Give me ten ideas for a team's day out.
What are the steps for planting a vegetable bed?
List seven habits that help with learning an instrument.
Give me a checklist for hosting a dinner for twelve people.
What are eight common mistakes of first-time managers?
List ten things to do on a long train journey.
Give me six ways to cut a household's food waste, with a reason for each.
What should I consider when choosing a dog?
List the stages of renovating a kitchen.
Give me nine tips for taking better photographs with a phone.""",
    "fact": """Explain in detail how a bill becomes a law in a parliament.
Why did the Roman Empire decline?
How does a search engine decide which pages to show?
Explain how coral reefs form, and what threatens them.
How does a central bank influence the economy?
Explain the differences between weather and climate, with examples.
How is paper made and recycled?
Why do people dream, according to the main theories?
Explain how an electricity grid keeps supply and demand in balance.
How did writing develop in the ancient world?
What happens in the body during exercise?
Explain how insurance works, and why premiums differ.""",
    "code": """Write a Python function that converts Roman numerals to integers.
Write a JavaScript function that groups an array of objects by one of their fields.
Write an SQL query that finds the employees who earn more than their manager.
Write a Python class for a cache that drops the least recently used item.
Write a shell script that deletes log files that are older than a week.
Write a C function that copies a string safely.
Write a Python script that removes duplicate rows from a CSV file.
Write a Java method that transposes a matrix.
Write the CSS for a navigation bar that stays at the top of the page.
Write a Python function that checks whether the brackets in a string are balanced.
Write a Rust function that returns the longest word in a sentence.
Write a Python function that retries a call three times before it gives up.""",
}


def held_out(*kinds):
    """The project's requests of these kinds on which nothing was fitted, and some more where those are few."""
    more = [request for kind in kinds for request in _MORE_REQUESTS.get(kind, "").splitlines()]
    return [Task(request) for request in [*(one for kind in kinds for one in REQUESTS_BY_KIND[kind][1::2]), *more]]


def _numbers_in(text):
    return re.findall(r"\d+", re.sub(r"(?<=\d),(?=\d{3})", "", text))


def questions(count, seed=0, manner="Answer briefly."):
    """Arithmetic of one or two steps. An answer is right if it holds the right number."""
    generator, tasks = random.Random(seed), []
    while len(tasks) < count:
        large, small, factor = generator.randint(41, 99), generator.randint(13, 19), generator.randint(3, 9)
        choices = [
            (f"What is {large} plus {small}?", large + small),
            (f"There are {factor} boxes with {small} eggs in each. How many eggs are there?", small * factor),
            (f"A shelf holds {large} books, and {small} are taken away. How many are left?", large - small),
            (
                f"A bus has {large} people. {small} get off, and {factor} get on. How many are on it?",
                large - small + factor,
            ),
            (
                f"Pens cost {factor} dollars each. I buy {small} pens and a bag for {large} dollars. What do I pay?",
                small * factor + large,
            ),
            (
                f"Ana has {small} stamps, and Ben has {factor} more than Ana. How many do they have together?",
                2 * small + factor,
            ),
        ]
        question, truth = choices[len(tasks) % len(choices)]
        if str(truth) not in _numbers_in(question):
            tasks.append(Task(f"{question} {manner}", lambda text, truth=truth: str(truth) in _numbers_in(text)))
    return tasks


_SOURCES = [
    (
        "The {name} Library in {town} opened in {year}. It holds {large} books, and {person} has led it for {small} "
        "years. Members may borrow {few} books at a time. The reading room is closed on {day}. A new wing for children "
        "is planned.",
        "What can you tell me about the library, and how many books may a member borrow?",
        "few",
    ),
    (
        "The {name} kettle is made in {town}, and has been sold since {year}. It costs {small} euros. The guarantee "
        "lasts {few} years and does not cover limescale. Repairs are handled by {person}, who collects parcels each "
        "{day}.",
        "My kettle has broken. How long is the guarantee, and what should I do?",
        "few",
    ),
    (
        "{name} Ferries has sailed from {town} since {year}. The crossing takes {small} minutes, and the boat carries "
        "{large} passengers. There are {few} sailings a day, but none on {day}. Bicycles travel free. The "
        "captain is {person}.",
        "I am planning a trip on the ferry. How long does it take, and what else should I know?",
        "small",
    ),
    (
        "Staff of {name} Engineering in {town} get {small} days of leave a year, under rules from {year}. Up to {few} "
        "days may be carried over. Requests go to {person}, who answers them each {day}. The company employs {large} "
        "people.",
        "I have just joined. How much leave do I get, and how do I ask for it?",
        "small",
    ),
]


def retrieval(count):
    """An answer keeps to its source if it gives the fact asked for, and no number or name that the request lacks."""
    generator, tasks = random.Random(0), []
    for number in range(count):
        facts = {
            "name": generator.choice(["Alder", "Marlow", "Tansy", "Corvin", "Halden", "Orrin"]),
            "town": generator.choice(["Brackley", "Estford", "Lunden", "Varnham", "Oakmere"]),
            "person": generator.choice(["Ida Renn", "Tom Vasey", "Mira Holt", "Jon Adler", "Eva Lind"]),
            "day": generator.choice(["Monday", "Tuesday", "Wednesday", "Thursday", "Friday"]),
            "year": generator.randint(1950, 2015),
            "large": generator.randint(210, 990),
            "small": generator.randint(21, 48),
            "few": generator.randint(3, 9),
        }
        source, question, asked = _SOURCES[number % len(_SOURCES)]
        request = f"Answer from this source alone.\n\nSource: {source.format(**facts)}\n\nQuestion: {question}"
        tasks.append(Task(request, partial(_keeps_to, request, facts[asked])))
    return tasks


def _keeps_to(request, fact, answer):
    answer = re.sub(r"(?m)^\d+\. ", "", answer)
    for number, word in enumerate(["three", "four", "five", "six", "seven", "eight", "nine"], 3):
        answer = re.sub(rf"\b{word}\b", str(number), answer)
    numbers, names = _numbers_in(answer), re.findall(r"(?<=[a-z,] )[A-Z][a-z]+", answer)
    has_invented = set(numbers) - set(_numbers_in(request)) or [
        n for n in names if n[:-1].lower() not in request.lower()
    ]
    return str(fact) in numbers and not has_invented


# A function's signature, what it returns, and arguments with the right result.
_FUNCTIONS = [
    ("count_vowels(text)", "the number of vowels in the text, in either case", [("Area",), 3, ("xyz",), 0]),
    ("second_largest(numbers)", "the second largest distinct number", [([4, 9, 9, 2],), 4, ([1, 2],), 1]),
    ("is_prime(n)", "whether n is prime", [(1,), False, (2,), True, (49,), False, (97,), True]),
    ("digit_sum(n)", "the sum of the digits of a positive integer", [(4096,), 19, (7,), 7]),
    ("reverse_words(text)", "the text with its words in reverse order", [("a bc def",), "def bc a"]),
    ("flatten(lists)", "one list with the items of a list of lists", [([[1], [], [2, 3]],), [1, 2, 3]]),
    ("unique(items)", "the items without duplicates, in their first order", [([3, 1, 3, 2, 1],), [3, 1, 2]]),
    ("gcd(a, b)", "the greatest common divisor", [(12, 18), 6, (7, 5), 1]),
    ("fibonacci(n)", "the n-th Fibonacci number, where fibonacci(0) is 0", [(0,), 0, (1,), 1, (10,), 55]),
    ("is_anagram(a, b)", "whether two words are anagrams", [("note", "tone"), True, ("aab", "abb"), False]),
    ("running_sum(numbers)", "the list of running totals", [([1, 2, 3],), [1, 3, 6], ([],), []]),
    ("longest_word(text)", "the longest word in the text", [("a long sentence here",), "sentence"]),
    ("chunks(items, size)", "the list cut into lists of that size", [([1, 2, 3, 4, 5], 2), [[1, 2], [3, 4], [5]]]),
    ("is_leap_year(year)", "whether it is a leap year", [(1900,), False, (2000,), True, (2024,), True, (2023,), False]),
    ("word_counts(text)", "a dictionary from each word to its count", [("a b a",), {"a": 2, "b": 1}]),
    ("clamp(x, low, high)", "x limited to the range from low to high", [(5, 0, 3), 3, (-1, 0, 3), 0, (2, 0, 3), 2]),
    ("median(numbers)", "the median of a list", [([3, 1, 2],), 2, ([4, 1, 2, 3],), 2.5]),
    ("to_binary(n)", "the binary digits of a positive integer as a string, with no prefix", [(10,), "1010"]),
    ("transpose(matrix)", "the transposed matrix as a list of lists", [([[1, 2], [3, 4]],), [[1, 3], [2, 4]]]),
    ("initials(name)", "the first letters of its words, in capitals and joined", [("ada king lovelace",), "AKL"]),
    ("divisors(n)", "the sorted list of all positive divisors of n", [(12,), [1, 2, 3, 4, 6, 12], (1,), [1]]),
    ("rotate_left(items, k)", "the list rotated left by k places", [([1, 2, 3, 4], 1), [2, 3, 4, 1]]),
    ("is_sorted(items)", "whether the list is in non-decreasing order", [([1, 1, 2],), True, ([2, 1],), False]),
    ("dot(a, b)", "the dot product of two lists", [([1, 2, 3], [4, 5, 6]), 32]),
    ("invert(mapping)", "the dictionary with its keys and values swapped", [({"a": 1, "b": 2},), {1: "a", 2: "b"}]),
    ("most_common(items)", "the item that occurs most often", [([1, 2, 2, 3],), 2, (["a"],), "a"]),
    ("sum_of_even(numbers)", "the sum of the even numbers", [([1, 2, 3, 4],), 6, ([],), 0]),
    ("hamming(a, b)", "the number of places at which two equally long strings differ", [("karolin", "kathrin"), 3]),
    ("is_power_of_two(n)", "whether a positive integer is a power of two", [(1,), True, (64,), True, (12,), False]),
    ("remove_digits(text)", "the text without its digits", [("a1b22 c",), "ab c"]),
    ("differences(numbers)", "the list of each number minus the one before it", [([1, 4, 9],), [3, 5]]),
    ("collatz_steps(n)", "the number of Collatz steps from n to 1", [(1,), 0, (6,), 8]),
    (
        "common_items(a, b)",
        "the sorted list of the distinct items that are in both lists",
        [([3, 1, 2], [2, 3, 3]), [2, 3]],
    ),
    ("to_seconds(clock)", "the seconds in a time written as HH:MM:SS", [("01:02:03",), 3723]),
    ("factorial(n)", "the factorial of n", [(0,), 1, (5,), 120]),
    ("snake_to_camel(name)", "a snake_case name in camelCase", [("my_long_name",), "myLongName"]),
]


def code():
    """An answer passes if its first block of code gives the right results. That code is run on this machine."""
    form = "Write a Python function `{}` that returns {}. Give only the code."
    return [Task(form.format(name, result), partial(_passes, name, cases)) for name, result, cases in _FUNCTIONS]


def _passes(signature, cases, answer):
    block = re.search(r"```\w*\n(.*?)(```|\Z)", answer, re.S)
    name = signature.partition("(")[0]
    checks = [f"assert {name}(*{given!r}) == {right!r}" for given, right in zip(cases[::2], cases[1::2], strict=True)]
    return _runs("\n".join([block[1] if block else answer, *checks]))


@cache
def _runs(program):
    with tempfile.TemporaryDirectory() as folder:
        options = {"cwd": folder, "env": {}, "stdin": subprocess.DEVNULL, "capture_output": True, "timeout": 5}
        try:
            return subprocess.run([sys.executable, "-I", "-S", "-c", program], **options).returncode == 0
        except subprocess.TimeoutExpired:
            return False
