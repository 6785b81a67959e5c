"""Prompts to measure with when the user gives none. A user's own prompts say more about their use."""

import itertools

# Openings for a model to continue.
DEFAULT_PROMPTS = (
    "The town council met on Tuesday to decide what to do about the old bridge, and",
    "Researchers who spent a decade tracking migrating birds have found that",
    "When I opened the box that my grandmother had left me, the first thing I saw was",
    "The best way to learn a new language as an adult is",
    "After three seasons at the bottom of the league, the club announced that",
    "Shares in the shipping company fell sharply on Monday after",
    "To make a good loaf of bread at home, you should start by",
    "The lighthouse keeper had not seen a ship for weeks when",
    "Historians still disagree about why the empire collapsed, but most accept that",
    "Dear team, I am writing to explain why the launch has been postponed.",
    "The new exhibition at the city museum brings together",
    "Doctors say that the most common mistake people make about sleep is",
    "A database index speeds up queries because",
    "If you have only two days to spend in the mountains,",
    "The film opens with a long shot of an empty street, and",
    "Farmers in the valley are changing what they plant, because",
    "My first week in the new job went badly. On Monday,",
    "The case for building more railways rests on",
    "Astronomers were surprised by the telescope's latest images, which show",
    "I bought this bicycle six months ago, and so far",
)

# Requests to a chat model, by kind. A language model wrote them for this project.
_REQUESTS = {
    "essay": """
Write a short essay on whether cities should ban cars from their centres.
Write a short essay on what we lose when a language dies out.
Argue in a few paragraphs that schools should start later in the morning.
Discuss the benefits and the costs of working from home.
Write an opinion piece on why public libraries still matter.
Write an essay on how the printing press changed Europe.
Is it better to be a specialist or a generalist? Make your case.
Write a short essay on the ethics of keeping animals in zoos.
Reflect on what failure can teach that success cannot.
Write a column on whether tourism helps or harms small towns.
Compare living in a village with living in a large city.
Write an essay on why people enjoy frightening stories.
Should voting be compulsory? Give arguments on both sides.
Write a short essay on the place of music in everyday life.
Explain in an essay why it is so hard to change a habit.
Write an editorial on the rising price of housing.
Discuss whether exams are a fair measure of learning.
Write a short essay on friendship between people of different ages.
Is exploring space worth the money? Write a short essay.
Write a review of a small restaurant that surprised you.
Discuss how photography has changed the way we remember.
Write a speech for the opening of a community garden.
Argue that everyone should learn to cook.
Write a blog post on the pleasures of travelling by train.
""",
    "mail": """
Write an email to my landlord about a heater that has been broken for a week.
Write an email that asks my manager for two weeks of leave in August.
Draft a polite reminder to a client whose invoice is a month overdue.
Write a cover letter for a job as a junior data analyst.
Write an email that thanks a colleague for covering my shifts.
Draft a complaint to an airline that lost my suitcase.
Write an email to a professor to ask for more time on an essay.
Write a message that invites the neighbours to a street party.
Draft an email that turns down a job offer and keeps the door open.
Write to our customers that the shop will close for a month of repairs.
Write a letter of resignation after six good years at a company.
Draft an apology to a customer whose order arrived late and damaged.
Write an email that welcomes a new member of our design team.
Write to a hotel to ask whether it suits a guest in a wheelchair.
Draft a note to parents about next month's school trip to a farm.
Write an email that follows up on an interview from last week.
Write a letter of recommendation for a student who led the chess club.
Draft an email that asks a supplier for a better price on paper.
Write to the city council about a dangerous crossing near a school.
Write an email that moves Friday's project meeting to Tuesday, and says why.
Write a letter to an old friend whom I have not seen in ten years.
Draft a message that asks local firms to sponsor a youth football team.
Write an email that tells the team a release will be two weeks late.
Write a note that cancels my gym membership and asks for a refund.
""",
    "list": """
Give me ten tips for sleeping better.
List what I should pack for three days of hiking.
Give me five ideas for a cheap weekend with children.
List the steps for changing a flat bicycle tyre.
What are seven good questions to ask in a job interview?
Give me a recipe for vegetable soup, step by step.
List some ways to use less electricity at home.
Make a checklist for moving to a new flat.
List the pros and cons of buying a used car.
Suggest eight names for a bakery, with a line on each.
Make a weekly exercise plan for a beginner.
List common mistakes in public speaking, and how to avoid them.
Give me six ways to make friends in a new town.
Plan two days of sightseeing in Rome.
List the things to check before signing a lease.
Give me tips for keeping houseplants alive.
Make an agenda for a one-hour meeting that starts a project.
List five gifts for someone who loves gardening.
What are the best ways to remember new words in a foreign language?
List the steps for making a household budget.
Give me ten ideas for healthy packed lunches.
Make a list of rules for safe passwords.
Suggest some games for a child's birthday party.
List what a new dog owner needs to know.
""",
    "fact": """
Why is the sky blue?
How do vaccines work?
What caused the First World War?
Explain photosynthesis.
What is inflation, and what causes it?
How does a refrigerator keep food cold?
What is the difference between a virus and a bacterium?
Why do we have seasons?
Who was Marie Curie, and what did she discover?
How do earthquakes happen?
What does the liver do?
Explain how the tides work.
What was the Silk Road?
How does a plane stay in the air?
What is a black hole?
How do bees make honey?
What is the difference between weather and climate?
Why did the Western Roman Empire fall?
How does satellite navigation find my position?
What is DNA?
How is glass made?
What does a central bank do?
Why do leaves change colour in autumn?
What was the Industrial Revolution?
""",
    "story": """
Write a short story about a lighthouse keeper who receives a strange letter.
Tell a bedtime story about a fox who is afraid of the dark.
Write the opening of a detective novel set on a night train.
Write a story about two sisters who inherit a ruined vineyard.
Tell a fable about a crow and a clock.
Write a scene in which a robot asks for a day off.
Write a story that begins with a power cut at a wedding.
Write a ghost story set in a public swimming pool.
Tell the story of a boy who finds a map inside a library book.
Write a diary entry by the cook on a ship bound for Mars.
Write a story about an old tailor's last customer.
Write a poem about the first snow in a city.
Tell a fairy tale about a queen who cannot sleep.
Write a funny story about a cat that runs for mayor.
Write a dialogue between two strangers stuck in a lift.
Write a story about a village where it has not rained for seven years.
Describe a market at dawn through the eyes of a thief.
Write a story about a musician who loses her violin.
Tell a legend of how a river got its name.
Write a story about a time traveller who arrives one day late.
Write a short story about a postman in a flooded town.
Write a poem about a grandmother's kitchen.
Tell an adventure story about children who build a raft.
Write a story in which a dragon applies for a bank loan.
""",
    "code": """
Write a Python function that checks whether a string is a palindrome.
Write a Python function that merges two sorted lists.
Write a JavaScript function that debounces another function.
Write an SQL query for the five customers who spent the most last year.
Write a Python script that counts the words in a text file.
Implement binary search in Java.
Write a Bash script that backs up a folder with the date in its name.
Write a Python class for a bank account with deposits and withdrawals.
Write a C function that reverses a linked list.
Write an HTML page with a contact form.
Write a Python function that finds the primes below n.
Write a JavaScript function that fetches JSON from a URL and handles errors.
Read a CSV file with pandas and print the mean of each column.
Implement a stack in C++.
Write a Python function that flattens a nested list.
Write a Python decorator that times a function.
Write a React component with a counter and a reset button.
Write SQL that creates tables for books, authors and loans.
Implement quicksort in Python.
Write a Go program that prints the lines of a file in reverse.
Write unit tests for a Python function that adds two fractions.
Write a Flask application with one route that returns JSON.
Write a Python function that checks an email address with a regular expression.
Write a Python function for breadth-first search of a graph.
""",
    "mathematics": """
Solve 3x + 7 = 25, and show each step.
A train covers 180 km in 2.5 hours. What is its average speed? Explain.
Explain why the square root of 2 is irrational.
Find the derivative of x^3 - 4x + 1, and explain the rules that you use.
What is the chance of at least one six in four throws of a die? Show your work.
A shirt costs 40 dollars after a discount of 20%. What did it cost before?
Explain the theorem of Pythagoras with an example.
Solve x^2 - 5x + 6 = 0 step by step.
Find the area and the circumference of a circle of radius 7.
Prove that the sum of two odd numbers is even.
What is the sum of the whole numbers from 1 to 200? Explain how you find it.
Explain the difference between the mean and the median, with an example.
Add 2/3 and 3/8, and explain each step.
How much do 1,000 dollars grow to in three years at 5% compound interest?
Solve the equations x + y = 10 and 2x - y = 2.
In how many ways can three people be chosen from eight? Explain.
Integrate 2x + 3 from 0 to 4, step by step.
Find the greatest common divisor of 84 and 126, and show how.
Two taps fill a tank in 4 and in 6 hours. How long do they take together?
Explain what a logarithm is, with examples.
Find the line through the points (1, 2) and (4, 11).
Explain how to multiply two matrices, with a small example.
A father is three times as old as his son, and together they are 48. How old is each?
Explain proof by induction with an example.
""",
    "French": """
Écris un court texte sur les avantages du vélo en ville.
Rédige un courriel pour réserver une table pour six personnes.
Raconte l'histoire d'un chat qui voyage en train.
Explique pourquoi la mer est salée.
Donne-moi cinq conseils pour mieux travailler.
Décris une journée d'automne à la campagne.
Quelles sont les causes de la Révolution française ?
Écris une lettre à un ami pour l'inviter en vacances.
""",
    "German": """
Schreibe einen kurzen Text über das Leben in einer Großstadt.
Schreibe eine E-Mail, um einen Arzttermin zu verschieben.
Erzähle eine Geschichte über einen Hund, der sich verlaufen hat.
Erkläre, wie ein Regenbogen entsteht.
Gib mir fünf Tipps, um Geld zu sparen.
Beschreibe einen Wintertag in den Bergen.
Warum ist Sport gut für die Gesundheit?
Schreibe einen Brief an deine Großmutter über deine neue Arbeit.
""",
    "Spanish": """
Escribe un texto breve sobre la importancia de leer.
Redacta un correo para pedir información sobre un curso de cocina.
Cuenta la historia de una niña que encuentra una llave antigua.
Explica cómo se forman las nubes.
Dame cinco consejos para preparar un examen.
Describe un mercado en una mañana de verano.
¿Por qué es importante reciclar?
Escribe una carta a un vecino para agradecerle su ayuda.
""",
}

REQUESTS_BY_KIND = {kind: lines.strip().splitlines() for kind, lines in _REQUESTS.items()}
# The kinds take turns, so that the first few requests are as varied as all.
CHAT_REQUESTS = [request for turn in itertools.zip_longest(*REQUESTS_BY_KIND.values()) for request in turn if request]
